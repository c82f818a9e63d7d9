"""Devices that speak Modbus, described by register maps. See docs/reference/modbus.md."""
