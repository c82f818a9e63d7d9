"""What becomes of each column of the pandapower tables that we read.

A column is used, or named in a note where it holds a value that matters, or has no bearing on our model.
The meanings are those of pandapower's `network_schema` and its `create` functions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from droopflow.io.importers.draft import Draft
from droopflow.io.importers.pandapower_tables import Element


@dataclass(frozen=True)
class Columns:
    """The three groups of one table's columns, each as names between blanks."""

    used: str  # a converter reads these, and words its own note where it must
    named: Mapping[str, str] = field(default_factory=dict)  # by their subject in the note
    no_bearing: str = ""


# The later ones are those of the converter from PowerFactory.
LABELS = (
    "name std_type type zone geo description substat folder_id sernum for_name chr_name pf_name "
    "pf_converged equipment line_idx section_idx"
)
# The value with which a named column says nothing. In the other named columns every value matters.
_NEUTRAL = {
    **dict.fromkeys(("controllable", "reactive_capability_curve", "tdpf"), False),
    **dict.fromkeys(("tap_min", "tap_max", "tap2_min", "tap2_max", "va_degree", "min_e_mwh"), 0),
    **{"min_vm_pu": 0, "max_vm_pu": 2, "max_step": 1, "temperature_degree_celsius": 20},
}
_NEUTRAL_IN_TABLE = {("sgen", "min_p_mw"): 0, ("gen", "slack_weight"): 0, ("ext_grid", "slack_weight"): 1}

POWER_LIMITS = "the ranges of loads, storage and static generators"
_TAP_RANGES = "the ranges of taps and steps, which stay where they are"
_SOURCE_SETTINGS = "these settings of sources"
_CURVES = "the reactive capability curves"

_P_Q_LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_TAP = "tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type tap_phase_shifter"
_TAP_CURVE = "tap_dependency_table tap_dependent_impedance"
# These choose the curve that `reactive_capability_curve` turns on.
_CURVE_CHOICE = "id_q_capability_characteristic curve_style"
_PHASES = Columns(
    used="bus in_service scaling p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar",
    no_bearing="sn_mva sn_a_mva sn_b_mva sn_c_mva current_source",
)

# Without a comment, what has no bearing is for short circuits or the zero sequence, or rates a fixed load.
TABLES = {
    "bus": Columns(used="vn_kv in_service min_vm_pu max_vm_pu"),
    "line": Columns(
        used="from_bus to_bus in_service length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km "
        "parallel max_i_ka df max_loading_percent",
        named={"the lines' temperatures, so resistances are as given": "temperature_degree_celsius tdpf"},
        no_bearing="r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree "
        # These act only through the two named columns.
        "alpha wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m solar_absorptivity emissivity "
        "air_temperature_degree_celsius reference_temperature_degree_celsius solar_radiation_w_per_sq_m "
        "r_theta_kelvin_per_mw mc_joule_per_m_k",
    ),
    "trafo": Columns(
        used="hv_bus lv_bus in_service sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent "
        "shift_degree parallel df max_loading_percent leakage_resistance_ratio_hv leakage_reactance_ratio_hv "
        f"{_TAP} {_TAP.replace('tap_', 'tap2_')} {_TAP_CURVE}",
        named={_TAP_RANGES: "tap_min tap_max tap2_min tap2_max"},
        no_bearing="vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group xn_ohm rn_ohm "
        "oltc power_station_unit pt_percent "
        "id_characteristic_table",  # acts only through tap_dependency_table
    ),
    "trafo3w": Columns(
        used="hv_bus mv_bus lv_bus in_service sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv "
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw "
        "i0_percent loss_side shift_mv_degree shift_lv_degree max_loading_percent tap_at_star_point "
        f"{_TAP} {_TAP_CURVE}",
        named={_TAP_RANGES: "tap_min tap_max"},
        no_bearing="vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent "
        "vkr0_lv_percent vk0_x vkr0_x vector_group "
        "id_characteristic_table",  # acts only through tap_dependency_table
    ),
    "impedance": Columns(
        used="from_bus to_bus in_service sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
        no_bearing="rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu "
        "r_pu x_pu",  # left behind in old networks by the four columns that replaced them
    ),
    "switch": Columns(used="bus element et closed z_ohm in_ka"),
    "ext_grid": Columns(
        used=f"bus in_service vm_pu sn_mva {_P_Q_LIMITS}",
        named={_SOURCE_SETTINGS: "va_degree slack_weight"},
        no_bearing="s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max r0x0_min x0x_max x0x_min "
        "controllable",  # every source follows its droop
    ),
    "gen": Columns(
        used=f"bus in_service vm_pu sn_mva p_mw scaling slack {_P_Q_LIMITS}",
        named={_SOURCE_SETTINGS: "min_vm_pu max_vm_pu slack_weight", _CURVES: "reactive_capability_curve"},
        no_bearing=f"vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo {_CURVE_CHOICE} "
        "controllable",  # every source follows its droop
    ),
    "sgen": Columns(
        used="bus in_service p_mw q_mvar scaling sn_mva max_p_mw type",
        named={POWER_LIMITS: "min_p_mw min_q_mvar max_q_mvar", _CURVES: "reactive_capability_curve"},
        no_bearing=f"k rx current_source generator_type lrc_pu max_ik_ka kappa {_CURVE_CHOICE} "
        "controllable",  # every renewable can be curtailed
    ),
    "load": Columns(
        used="bus in_service p_mw q_mvar scaling const_z_percent const_i_percent "
        "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
        named={POWER_LIMITS: f"{_P_Q_LIMITS} controllable"},
        no_bearing="sn_mva",
    ),
    "storage": Columns(
        used="bus in_service p_mw q_mvar scaling",
        named={POWER_LIMITS: f"{_P_Q_LIMITS} controllable sn_mva min_e_mwh max_e_mwh soc_percent"},
    ),
    "motor": Columns(
        used="bus in_service pn_mech_mw loading_percent efficiency_percent cos_phi scaling",
        no_bearing="cos_phi_n efficiency_n_percent lrc_pu rx vn_kv",
    ),
    "shunt": Columns(
        used="bus in_service p_mw q_mvar vn_kv step step_dependency_table",
        named={_TAP_RANGES: "max_step"},
        no_bearing="id_characteristic_table "  # acts only through step_dependency_table
        "scaling",  # some networks have it, but pandapower scales no shunt
    ),
    "ward": Columns(used="bus in_service ps_mw qs_mvar pz_mw qz_mvar"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
}


def sift(draft: Draft, table: str, elements: list[Element]) -> list[Element]:
    """The elements with their used columns alone. The other values that matter are named in the draft."""
    columns = TABLES[table]
    used = set(columns.used.split())
    subjects = {column: subject for subject, names in columns.named.items() for column in names.split()}
    silent = {*used, *columns.no_bearing.split(), *LABELS.split()}
    for column in (column for column in elements[0].cells if column not in silent):
        neutral = _NEUTRAL_IN_TABLE.get((table, column), _NEUTRAL.get(column))
        for element in elements:
            value = element.cells[column]
            if not element.has(column):
                continue
            if column in subjects and value != neutral:
                draft.leave_out(subjects[column], column, element.id)
            elif column not in subjects and not isinstance(value, str):  # a text of the user's is a label
                draft.leave_out("columns that we do not know", column, element.id)
    return [
        replace(element, cells={column: value for column, value in element.cells.items() if column in used})
        for element in elements
    ]
