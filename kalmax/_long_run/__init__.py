"""Errors that are correlated in time: measuring them over long windows, and allowing for them."""
