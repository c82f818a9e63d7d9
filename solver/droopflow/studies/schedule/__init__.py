"""The schedule: which units run, and what the batteries do, in each step of a forecast."""
