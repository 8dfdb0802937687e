"""Monte Carlo runs of the closed loop, and comparisons of methods."""
