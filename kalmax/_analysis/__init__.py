"""Judging a filter or a design: Monte Carlo, bounds, Riccati equations and checks."""
