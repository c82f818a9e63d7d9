"""The simulated grid behind the agents."""
