"""The simulated units as Modbus devices."""
