"""The microgrid central controller, its agents and the command line."""
