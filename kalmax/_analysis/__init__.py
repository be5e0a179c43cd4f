"""Judging a design or a run: bounds, Riccati equations and checks."""
