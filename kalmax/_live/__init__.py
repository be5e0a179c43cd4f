"""A filter that keeps its state, and takes one row at a time."""
