"""Optimisers and Pareto tools. They know arrays, and nothing of power systems."""
