"""Tools for tracing, batching and differentiating, which know nothing of filters."""
