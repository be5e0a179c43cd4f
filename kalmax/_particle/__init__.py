"""Filters whose belief is made of points: the bootstrap filter, and the ensemble Kalman filter."""
