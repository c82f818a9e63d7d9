"""A day on a simulated microgrid, with the controller, the agents and the plant as real processes."""
