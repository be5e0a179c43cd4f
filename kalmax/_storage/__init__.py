"""The arrays of a model or belief in a versioned `.npz` file, without pickle."""

from .trees import load, save

__all__ = ["load", "save"]
