"""The arrays of a model or belief in a versioned `.npz` file, without pickle."""

from .fitted_values import note_fitted
from .trees import load, save

__all__ = ["load", "note_fitted", "save"]
