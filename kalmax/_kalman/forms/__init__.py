"""Forms: how a covariance is stored. Each is a linear Kalman filter that knows nothing of rules.

The information form is in `../diffuse.py`, with the rest of what a flat prior needs.
"""
