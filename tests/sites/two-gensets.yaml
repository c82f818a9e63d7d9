# two gensets on one bus, with an output_x_pct and no resistance
frequency_hz: 50
buses:
  - {id: plant, kv: 11}
  - {id: village, kv: 11, p_kw: 700, q_kvar: 250}
lines:
  - {id: L1, from_bus: plant, to_bus: village, r_ohm: 1.2, x_ohm: 0.9}
generators:
  - {id: new, bus: plant, s_max_kva: 800, p_min_kw: 160, fuel_per_kwh: 0.26, output_x_pct: 10}
  - {id: old, bus: plant, s_max_kva: 500, p_min_kw: 100, fuel_per_kwh: 0.33, output_x_pct: 10}
