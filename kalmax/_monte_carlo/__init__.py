"""Monte Carlo studies of whether a filter can be trusted."""
