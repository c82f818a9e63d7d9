"""The SQLite file: each microgrid's rows, and the order in which they are written."""
