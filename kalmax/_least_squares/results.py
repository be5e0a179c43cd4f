"""The results of least squares, and the directions that a problem leaves undetermined."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._distributions.gaussian import Gaussian, gaussian
from .._failures.status import AbstractResult, NumericalError, raise_if_failed
from .._jax.trees import is_traced
from .._linalg import diagonal, invert_lower, round_off, safe_sqrt, total
from .._model.model import PerSensor


class AbstractSolved(AbstractResult):
    """A result that can name the directions which its data do not determine."""

    _factor: Float[Array, "*batch n n"]  # it lacks the directions that the information lacks
    _rows: Float[Array, "*batch"]

    @property
    def undetermined(self) -> Float[np.ndarray, "count n"]:
        """Unit vectors, one a row, that span what is not determined; read it outside `jit`."""
        L = np.asarray(self._factor)
        if L.ndim != 2:
            raise ValueError(
                "undetermined is for one result; pick it with jax.tree.map(lambda x: x[i], result)."
            )
        if self.status.cause != "rank":
            return np.zeros((0, len(L)))
        scales = np.linalg.norm(L, axis=1)
        scales[scales == 0] = 1
        directions, sizes, _ = np.linalg.svd(L / scales[:, None])
        lost = sizes <= max(len(L) * float(_rank_tolerance(self._factor, self._rows)), sizes[-1])
        directions = np.where(np.abs(directions) > 1e3 * np.finfo(L.dtype).eps, directions, 0)
        return np.linalg.qr(directions[:, lost] / scales[:, None])[0].T + 0.0


Solved = TypeVar("Solved", bound=AbstractSolved)


def reported(result: Solved, throw: bool) -> Solved:
    """`raise_if_failed`, naming the undetermined directions where they can be seen."""
    if throw and not is_traced(result) and result.status.cause == "rank":
        directions = np.array2string(result.undetermined, precision=4, suppress_small=True)
        raise NumericalError(f"{result.status.message} Not determined: {directions}")
    return raise_if_failed(result, result.status, throw)


class LeastSquares(AbstractSolved):
    """A least-squares estimate.

    Attributes:
        mean: The estimate.
        cov: Its covariance.
        residuals: The readings less their fitted values; NaN where they are missing.
        cost: The sum of the squared weighted residuals, and of the prior's.
    """

    mean: Float[Array, "*batch size"]
    cov: Float[Array, "*batch n n"]
    residuals: PerSensor
    cost: Float[Array, "*batch"]

    @property
    def std(self) -> Float[Array, "*batch n"]:
        """The standard deviation of each element."""
        return safe_sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def belief(self) -> Gaussian:
        """The estimate as a `Gaussian`, which can start a filter."""
        return gaussian(self.mean, self.cov)


def _rank_tolerance(L: Array, rows: Array) -> Array:
    return 8 * round_off(L) * jnp.maximum(1, jnp.sqrt(jnp.asarray(rows, L.dtype)) / 8)


def has_full_rank(L: Float[Array, "n n"], rows: Array) -> Bool[Array, ""]:
    """Whether the condition, with every column at unit length, leaves any digit."""
    scaled = invert_lower(L) * safe_sqrt(total(L * L))[None, :]
    return jnp.all(diagonal(L) > 0) & jnp.all(jnp.abs(scaled) * _rank_tolerance(L, rows) < 1)
