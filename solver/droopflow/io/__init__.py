"""Case, table and forecast files, and the built-in cases."""
