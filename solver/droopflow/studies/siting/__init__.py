"""Siting: where the units go."""
