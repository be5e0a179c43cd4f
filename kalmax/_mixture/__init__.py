"""Banks of Gaussian filters: the Gaussian sum filter, and interacting multiple models."""
