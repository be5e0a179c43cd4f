from ._model.mixture import Mixture

__all__ = ["Mixture"]
