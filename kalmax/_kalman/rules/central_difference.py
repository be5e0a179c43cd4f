"""The central-difference rule of Norgaard, Poulsen and Ravn (2000)."""

import dataclasses
import math

from ..._linalg import LazyCovariance
from .base import AbstractRule, Regression, axis_differences
from .tangent_function import TangentFunction


@dataclasses.dataclass
class CentralDifference(AbstractRule):
    """Stirling's second-order interpolation (Norgaard, Poulsen and Ravn, 2000)."""

    interval: float

    def regress(self, function: TangentFunction, cov: LazyCovariance) -> Regression:
        h = self.interval
        fit, even = axis_differences(function, cov, h)
        return fit._replace(residual=LazyCovariance.of_columns(math.sqrt(h**2 - 1) / h**2 * even))
