"""Rules with a pair of points along each column of the covariance's lower factor."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._linalg import Spread, stored, total
from .base import AbstractRule, Regression, unwhitened
from .local import Local


def _differences(
    function: Local, spread: Spread, reach: float
) -> tuple[Regression, Float[Array, "m n"]]:
    """The regression without its residual, and each pair's even part, for points `reach` deviations out."""
    L = spread.lower()
    values = stored(function.at(reach * jnp.concatenate([L.T, -L.T]), L, reach).T)
    ahead, behind = values[:, : len(L)], values[:, len(L) :]
    even = (ahead + behind) / 2
    image = stored((ahead - behind) / (2 * reach))
    fit = Regression(total(even) / reach**2, unwhitened(image, L), None, image)
    return fit, function.bend(even, reach * image)


class Unscented(AbstractRule):
    """The scaled unscented transform. `alpha=1, beta=0, kappa=0` is the cubature rule."""

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def magnification(self, n: int) -> float:
        return 1 / (self.alpha**2 * max(n + self.kappa, 1))

    def regress(self, function: Local, spread: Spread, key: PRNGKeyArray | None) -> Regression:
        n = spread.size + function.unread
        if n + self.kappa <= 0:
            raise ValueError(f"The UKF's kappa must exceed {-n}, minus the size; got {self.kappa}.")
        reach = self.alpha * math.sqrt(n + self.kappa)
        fit, even = _differences(function, spread, reach)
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
        residual = Spread.of_columns(stored(columns / reach))
        if slack < -1e-12 * weight * self.alpha**2:
            residual = residual.minus(math.sqrt(-slack / weight) * offset[:, None])
        return fit._replace(residual=residual)


class CentralDifference(AbstractRule):
    """Stirling's second-order interpolation (Norgaard, Poulsen and Ravn, 2000)."""

    interval: float = eqx.field(static=True)

    def regress(self, function: Local, spread: Spread, key: PRNGKeyArray | None) -> Regression:
        h = self.interval
        fit, even = _differences(function, spread, h)
        return fit._replace(residual=Spread.of_columns(math.sqrt(h**2 - 1) / h**2 * even))
