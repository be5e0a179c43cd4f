"""The scaled unscented transform of Julier (2002), and the cubature rule of Arasaratnam and Haykin (2009)."""

import dataclasses
import math

import jax.numpy as jnp

from ..._jax.fusion import materialize
from ..._linalg import LazyCovariance, total
from .base import AbstractRule, Regression, axis_differences
from .tangent_function import TangentFunction


@dataclasses.dataclass
class Unscented(AbstractRule):
    """The scaled unscented transform. `alpha=1, beta=0, kappa=0` is the cubature rule."""

    alpha: float
    beta: float
    kappa: float

    def magnification(self, n: int) -> float:
        return 1 / (self.alpha**2 * max(n + self.kappa, 1))

    def regress(self, function: TangentFunction, cov: LazyCovariance) -> Regression:
        n = cov.size + function.unread
        if n + self.kappa <= 0:
            raise ValueError(f"The UKF's kappa must exceed {-n}, minus the size; got {self.kappa}.")
        reach = self.alpha * math.sqrt(n + self.kappa)
        fit, even = axis_differences(function, cov, reach)
        offset = total(even) / reach**2
        # Measured from the centre point, the residual is `even even' / reach^2` plus
        # `(beta - alpha^2) offset offset'`, free of the centre's huge weight at small alpha. Taking
        # the right multiple of the offset from each column absorbs the second term, even if it is
        # negative. Only what then remains, which can be truly indefinite, needs a downdate.
        weight = n / reach**2
        slack = 1 + weight * (self.beta - self.alpha**2)
        multiple = (1 - math.sqrt(max(slack, 0))) / weight
        columns = even - multiple * offset[:, None]
        if function.unread:  # Each of those has the same column, and no even part.
            alike = math.sqrt(function.unread) * multiple * offset[:, None]
            columns = jnp.concatenate([columns, alike], axis=1)
        residual = LazyCovariance.of_columns(materialize(columns / reach))
        if slack < -1e-12 * weight * self.alpha**2:
            residual = residual.minus(math.sqrt(-slack / weight) * offset[:, None])
        return fit._replace(residual=residual)
