"""What a controller sets: each generator's droop and each dump load's power."""

from pydantic import Field

from droopflow.errors import InputError
from droopflow.model.base import Frozen, Id, NonNegative
from droopflow.model.case import Case, unknown_id
from droopflow.model.devices import Droop, DumpLoad


class DumpSetpoint(Frozen):
    """The power that a dump load draws."""

    p_kw: NonNegative = 0.0
    q_kvar: NonNegative = 0.0


class Settings(Frozen):
    """Settings by unit id."""

    droop: dict[Id, Droop] = Field(default_factory=dict)
    dump_loads: dict[Id, DumpSetpoint] = Field(default_factory=dict)


def settings_of(case: Case) -> Settings:
    """The settings that a case runs on, with every default filled in."""
    return Settings(
        droop={unit.id: case.droop_of(unit) for unit in case.generators},
        dump_loads={load.id: DumpSetpoint(p_kw=load.p_kw, q_kvar=load.q_kvar) for load in case.dump_loads},
    )


def apply_settings(case: Case, settings: Settings) -> Case:
    """The case on these settings. Units that they do not name keep theirs."""
    for kind, named, known in (
        ("generator", settings.droop, [unit.id for unit in case.generators]),
        ("dump load", settings.dump_loads, [load.id for load in case.dump_loads]),
    ):
        for unit_id in named.keys() - set(known):
            raise InputError(f"settings: {unknown_id(unit_id, kind, known)}")
    generators = tuple(
        unit.model_copy(update={"droop": settings.droop[unit.id]}) if unit.id in settings.droop else unit
        for unit in case.generators
    )
    dump_loads = tuple(_with_setpoint(load, settings.dump_loads.get(load.id)) for load in case.dump_loads)
    return case.model_copy(update={"generators": generators, "dump_loads": dump_loads})


def _with_setpoint(load: DumpLoad, setpoint: DumpSetpoint | None) -> DumpLoad:
    if setpoint is None:
        return load
    if setpoint.p_kw > load.p_max_kw or setpoint.q_kvar > load.q_max_kvar:
        raise InputError(
            f"settings: dump load {load.id!r} is set to {setpoint.p_kw:g} kW and {setpoint.q_kvar:g} kvar; "
            f"stay within its {load.p_max_kw:g} kW and {load.q_max_kvar:g} kvar"
        )
    return load.model_copy(update={"p_kw": setpoint.p_kw, "q_kvar": setpoint.q_kvar})
