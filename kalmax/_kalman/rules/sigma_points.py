"""A rule of a user's own, given by its points and weights."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.arrays import Numbers, as_numbers
from ..._base.reprs import PublicModule
from ..._jax.trees import is_traced
from .quadrature import MAX_POINTS, AbstractQuadrature


class AbstractSigmaPointRule(PublicModule):
    """Subclass this, and write `points`, to add a rule of your own. `SigmaPointFilter` runs it.

    The rule then works in every form and verb, with gaps, angles, quaternions and noise that is not
    additive. Hold its settings as fields of plain Python numbers: the points are compiled in.

    Examples:
        >>> import numpy as np
        >>> import kalmax as kx
        >>> class Cubature(kx.AbstractSigmaPointRule):
        ...     def points(self, n):
        ...         axes = np.sqrt(n) * np.eye(n)
        ...         return np.vstack([axes, -axes]), np.full(2 * n, 0.5 / n)
        >>> method = kx.SigmaPointFilter(Cubature())
        >>> print(kx.transform(lambda x: x**2, kx.Gaussian(1, 4), method).mean)
        [5.]
    """

    @abc.abstractmethod
    def points(self, n: int) -> tuple[Numbers, Numbers]:
        """Points that stand for a standard normal.

        Args:
            n: The number of dimensions.

        Returns:
            The points, of shape `(count, n)`, and a weight for each. The weights must sum to 1, and
            give the points a mean of zero and the identity as covariance. Some may be negative.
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
        if is_traced(given):
            raise TypeError(f"{name} must not depend on arrays: hold settings as Python numbers.")
        points, weights = (np.asarray(as_numbers(x, name), float) for x in given)
        if weights.ndim != 1 or points.shape != (len(weights), n) or len(weights) > MAX_POINTS:
            raise ValueError(
                f"{name} must give points of shape (count, {n}) and weights of shape (count,), for a "
                f"count of up to {MAX_POINTS:,}; got {points.shape} and {weights.shape}."
            )
        Z = np.column_stack([np.ones_like(weights), points])
        if not np.allclose(Z.T * weights @ Z, np.eye(n + 1), rtol=0, atol=1e-5):
            raise ValueError(
                f"{name} must give weights that sum to 1, under which the points have mean zero and "
                "unit covariance. Otherwise even a linear model would come out wrong."
            )
        return points, weights
