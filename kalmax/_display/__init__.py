"""Reprs, and reports as text or HTML."""
