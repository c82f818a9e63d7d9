"""The studies: each states its variables, objectives and constraints."""
