"""Weeks or a year through the control step and the load flow, beside the usual rules. See `run.py`."""
