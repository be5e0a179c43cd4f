"""The verbs that run a method over rows: the only owners of loops over time."""
