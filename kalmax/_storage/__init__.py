"""The arrays of a model or belief in a versioned `.npz` file, without pickle."""

from .trees import load, note_fitted, save

__all__ = ["load", "note_fitted", "save"]
