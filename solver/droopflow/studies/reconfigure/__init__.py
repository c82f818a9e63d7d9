"""Seasonal reconfiguration: which lines to keep open over many states of load and weather."""
