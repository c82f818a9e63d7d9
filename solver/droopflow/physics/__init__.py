"""Load flow and what follows from it."""
