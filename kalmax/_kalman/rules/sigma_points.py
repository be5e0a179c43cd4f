"""A rule of a user's own, given by its points and weights."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks.arrays import Numbers, as_numbers, as_setting, check_type
from ..._display.reprs import PublicModule
from .quadrature import MAX_POINTS, AbstractQuadrature


class AbstractSigmaPointRule(PublicModule):
    """Subclass this, and write `points`, to add a rule of your own. `SigmaPointFilter` runs it.

    The rule then works in every form and verb, with gaps, angles, quaternions and noise that is not
    additive. Its fields hold settings, as plain numbers that are compiled in. A linear model needs no
    points, so test the rule on one that is not.

    Examples:
        >>> import numpy as np
        >>> import kalmax as kx
        >>> class Julier(kx.AbstractSigmaPointRule):
        ...     kappa: float
        ...
        ...     def points(self, n):
        ...         axes = np.sqrt(n + self.kappa) * np.eye(n)
        ...         weights = np.array([self.kappa] + [0.5] * 2 * n) / (n + self.kappa)
        ...         return np.vstack([np.zeros(n), axes, -axes]), weights
        >>> method = kx.SigmaPointFilter(Julier(kappa=2.0))
        >>> print(kx.transform(lambda x: x**2, kx.Gaussian(1, 4), method).cov.round(2))
        [[48.]]
    """

    @abc.abstractmethod
    def points(self, n: int) -> tuple[Numbers, Numbers]:
        """Points that stand for a standard normal.

        Args:
            n: The number of dimensions.

        Returns:
            The points, of shape `(count, n)`, and one weight for each, which serves both mean and
            covariance. The weights must sum to 1, and give the points a mean of zero and the identity
            as covariance. Some may be negative.
        """


@dataclasses.dataclass
class SigmaPoints(AbstractQuadrature):
    rule: AbstractSigmaPointRule

    skips_unread: ClassVar[bool] = False

    def magnification(self, n: int) -> float:
        return float(np.abs(self._checked(n)[1]).sum().round(3))

    def points(self, n: int, dtype: Any) -> tuple[Array, Any]:
        points, weights = self._checked(n)
        return jnp.asarray(points, dtype), weights.astype(dtype)

    def _checked(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        name = f"{type(self.rule).__name__}.points({n})"
        with jax.ensure_compile_time_eval():
            given = self.rule.points(n)
        if not isinstance(given, tuple) or len(given) != 2:
            raise TypeError(f"{name} must give (points, weights), with one weight for each point.")
        points, weights = (np.asarray(as_numbers(x, name), float) for x in given)
        if weights.ndim != 1 or points.shape != (len(weights), n) or len(weights) > MAX_POINTS:
            raise ValueError(
                f"{name} must give points of shape (count, {n}) and weights of shape (count,), for a "
                f"count of up to {MAX_POINTS:,}; got {points.shape} and {weights.shape}."
            )
        mean, cov = weights @ points, points.T * weights @ points
        moments = {"total weight": weights.sum(), "mean": mean, "covariance": cov}
        for (what, found), right in zip(moments.items(), (1, 0, np.eye(n)), strict=True):
            if not np.allclose(found, right, rtol=0, atol=1e-5):
                raise ValueError(f"{name} must match a standard normal, but its {what} is {found}.")
        return points, weights


def as_rule(rule: AbstractSigmaPointRule) -> AbstractSigmaPointRule:
    """The rule with Python numbers as its settings, so that it can be compiled in."""
    check_type(rule, AbstractSigmaPointRule, "rule", "a kalmax.AbstractSigmaPointRule")
    for setting in filter(eqx.is_array, jax.tree.leaves(rule)):
        as_setting(setting)
    return jax.tree.map(lambda x: x.item() if eqx.is_array(x) else x, rule)
