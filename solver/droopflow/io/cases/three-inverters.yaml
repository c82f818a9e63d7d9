format: 1
name: three-inverters
description: >-
  Three 10 kVA inverters, after the test bench of Pogaku, Prodanovic & Green. The parameters have not been
  checked against their paper.
frequency_hz: 50
limits: {v_min_pu: 0.95, v_max_pu: 1.05, f_min_hz: 49.5, f_max_hz: 50.5}
load_model: {p_voltage_exponent: 2, q_voltage_exponent: 2}
generators:
- id: G1
  bus: '1'
  s_max_kva: 10
  output_r_pct: 0.206667
  output_x_pct: 0.757474
  dynamics: {model: inverter}
  droop: {p0_kw: 0.0, q0_kvar: 0.0, f0_hz: 50.0, v0_pu: 1.0, p_droop_pct: 0.299211293, q_droop_pct: 3.4120734908}
- id: G2
  bus: '2'
  s_max_kva: 10
  output_r_pct: 0.206667
  output_x_pct: 0.757474
  dynamics: {model: inverter}
  droop: {p0_kw: 0.0, q0_kvar: 0.0, f0_hz: 50.0, v0_pu: 1.0, p_droop_pct: 0.299211293, q_droop_pct: 3.4120734908}
- id: G3
  bus: '3'
  s_max_kva: 10
  output_r_pct: 0.206667
  output_x_pct: 0.757474
  dynamics: {model: inverter}
  droop: {p0_kw: 0.0, q0_kvar: 0.0, f0_hz: 50.0, v0_pu: 1.0, p_droop_pct: 0.299211293, q_droop_pct: 3.4120734908}
buses:
- {id: '1', kv: 0.381, p_kw: 5.80644, q_kvar: 0}
- {id: '2', kv: 0.381, p_kw: 0, q_kvar: 0}
- {id: '3', kv: 0.381, p_kw: 7.25805, q_kvar: 0}
lines:
- {id: '1', from_bus: '1', to_bus: '2', r_ohm: 0.23, x_ohm: 0.1, closed: true}
- {id: '2', from_bus: '2', to_bus: '3', r_ohm: 0.35, x_ohm: 0.58, closed: true}
