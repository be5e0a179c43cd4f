"""Markers, which say what to learn."""
