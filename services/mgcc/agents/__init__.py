"""The agents of generators and dump loads, and the simulated plant behind them."""
