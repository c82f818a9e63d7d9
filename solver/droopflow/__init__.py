"""Load flow and studies for islanded microgrids that share load by droop."""
