"""A unit's setting in an operator's words, for terminals and pages alike."""

from mgcc.v1 import grid_pb2


def setting_in_words(setting: grid_pb2.Setting) -> str:
    """What one unit is set to."""
    if setting.HasField("droop"):
        droop = setting.droop
        gains = f"droop {droop.p_droop_pct:.2f} % (P), {droop.q_droop_pct:.2f} % (Q)"
        return f"{droop.p0_kw:z,.0f} kW at {droop.f0_hz:.3f} Hz; {gains}"
    device: grid_pb2.DumpSetpoint | grid_pb2.RenewableCap
    if setting.HasField("dump"):
        device, words = setting.dump, f"draw {setting.dump.p_kw:,.0f} kW, {setting.dump.q_kvar:,.0f} kvar"
    else:
        device = setting.cap
        words = f"capped at {device.cap_kw:,.0f} kW" if device.HasField("cap_kw") else "no cap"
    if device.HasField("response"):
        response = device.response
        words += f"; frequency droop {response.frequency_droop_pct:.2f} %"
        words += f", dead band {response.deadband_hz:.3f} Hz" if response.deadband_hz else ""
    return words
