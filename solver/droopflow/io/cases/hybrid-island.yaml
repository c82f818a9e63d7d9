format: 1
name: hybrid-island
description: >-
  Four diesel sets and a battery on one bus, with wind, PV, a boiler and an ice plant that can be shed, on a
  small 11 kV feeder. Fuel is in litres. The data are plausible, our own, and from no data sheet.
frequency_hz: 50
limits: {v_min_pu: 0.95, v_max_pu: 1.05, f_min_hz: 49.5, f_max_hz: 50.5}
buses:
- {id: station, kv: 11, p_kw: 20, q_kvar: 8}
- {id: town, kv: 11, p_kw: 430, q_kvar: 140}
- {id: harbour, kv: 11, p_kw: 220, q_kvar: 80}
- {id: farms, kv: 11, p_kw: 170, q_kvar: 55}
- {id: ridge, kv: 11}
lines:
- {id: L1, from_bus: station, to_bus: town, r_ohm: 0.65, x_ohm: 0.45, i_max_a: 140}
- {id: L2, from_bus: town, to_bus: harbour, r_ohm: 1.1, x_ohm: 0.7, i_max_a: 140}
- {id: L3, from_bus: station, to_bus: farms, r_ohm: 1.6, x_ohm: 1.1, i_max_a: 140}
- {id: L4, from_bus: farms, to_bus: ridge, r_ohm: 1.1, x_ohm: 0.7, i_max_a: 140}
generators:
- &large
  id: G1
  bus: station
  s_max_kva: 500
  p_min_kw: 120
  p_max_kw: 400
  q_min_kvar: -125
  q_max_kvar: 300
  fuel_per_kwh: 0.235
  no_load_fuel: 16
  start_fuel: 6
  min_up_h: 2
  min_down_h: 1
  start_s: 120
  stoppable: true
  droop: {f0_hz: 50, p0_kw: 260, v0_pu: 1.02, p_droop_pct: 3, q_droop_pct: 4}
  dynamics: {model: genset, inertia_s: 1.2}
- {<<: *large, id: G2}
- &small
  <<: *large
  id: G3
  s_max_kva: 250
  p_min_kw: 60
  p_max_kw: 200
  q_min_kvar: -62
  q_max_kvar: 150
  fuel_per_kwh: 0.245
  no_load_fuel: 8.5
  start_fuel: 3
  start_s: 60
  droop: {f0_hz: 50, p0_kw: 130, v0_pu: 1.02, p_droop_pct: 3, q_droop_pct: 4}
- {<<: *small, id: G4}
- id: BESS
  bus: station
  s_max_kva: 600
  p_min_kw: -500
  p_max_kw: 500
  output_r_pct: 1
  output_x_pct: 10
  droop: {f0_hz: 50, p0_kw: 0, v0_pu: 1.02, p_droop_pct: 1, q_droop_pct: 4}
  dynamics: inverter
  storage:
    capacity_kwh: 1500
    soc_pct: 50
    soc_min_pct: 10
    soc_max_pct: 95
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    wear_per_kwh: 0.02
renewables:
- {id: WIND, bus: ridge, kind: wind, rated_kw: 600, p_kw: 150, frequency_droop_pct: 1, deadband_hz: 0.1}
- {id: PV, bus: town, kind: solar, rated_kw: 500, p_kw: 0, frequency_droop_pct: 1, deadband_hz: 0.1}
dump_loads:
- {id: BOILER, bus: station, p_max_kw: 250, q_max_kvar: 0, frequency_droop_pct: 1, deadband_hz: 0.05}
switchable_loads:
- {id: ICE, bus: harbour, p_kw: 60, q_kvar: 25, shed_per_kwh: 1}
