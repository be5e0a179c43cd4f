"""The types of what users pass, for annotations. A `learn` marker passes for any of them."""

from ._checks.arrays import Numbers
from ._data.stamps import Time
from ._data.times import TimesLike
from ._model.model import Readings
from ._model.values import Covariance, Inputs, Value

__all__ = ["Covariance", "Inputs", "Numbers", "Readings", "Time", "TimesLike", "Value"]
