"""Dynamics in continuous time, through diffrax."""
