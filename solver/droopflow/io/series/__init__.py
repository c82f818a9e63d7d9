"""A table with one row an interval, as other programs export it: its columns, times, units and gaps."""
