"""The verbs that run a method on a model: filter, smooth, forecast and simulate."""
