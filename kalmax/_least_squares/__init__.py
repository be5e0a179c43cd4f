"""Batch estimation: linear, recursive and nonlinear least squares, and the batch processor."""
