"""Frozen types in engineering units, and their conversion to per-unit arrays."""
