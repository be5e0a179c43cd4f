"""A belief given by its mean and covariance."""

from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._checks.arrays import Numbers, check_covariances, check_finite
from .._compiler import map_rows
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import assembled, is_traced, replaced
from .._linalg import LazyCovariance, all_finite, is_covariance
from .._markers.markers import is_marker, resolve
from .._spaces.spaces import AbstractSpace, check_point_size, tangent_size
from .belief import AbstractBelief, as_moments, read_cov

# A diagonal covariance longer than this stays a vector until its matrix is asked for.
_DENSE_SIZE = 64
# So many factors, within `jit`, are worth a kernel to multiply out.
_MANY = 64


class Gaussian(AbstractBelief):
    """A belief given by its mean and covariance.

    Args:
        mean: A vector, or a scalar for a state of one element.
        cov: A matrix, its diagonal, or one variance for every element. It may be singular.

    Examples:
        >>> import kalmax as kx
        >>> belief = kx.Gaussian([0, 1], [4, 9])
        >>> print(belief.mean, belief.std)
        [0. 1.] [2. 3.]
    """

    mean: Float[Array, "*batch size"]
    _stored: Any
    # What `_stored` is: "scalar", "diagonal", "matrix", "factor", "lower", or "ud" for (U, d).
    _layout: str = eqx.field(static=True)

    _repr_shown: ClassVar[tuple[str, ...]] = ("mean", "cov")

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        self.mean, stored = as_moments(mean, cov, ("mean", "cov"))
        check_covariances(resolve(stored), "cov")
        shape, n = resolve(stored).shape, len(resolve(self.mean))
        if shape and shape[0] > n:
            raise ValueError(f"cov has shape {shape}, which is too large for a mean of size {n}.")
        self._stored, self._layout = _densified(stored, shape[0] if shape else None)

    @classmethod
    def from_factor(cls, mean: Numbers, factor: Numbers) -> "Gaussian":
        """A Gaussian from a square root of its covariance, which factored forms never multiply out.

        Args:
            mean: A vector, or a scalar for a state of one element.
            factor: A matrix with any number of columns.

        Returns:
            The Gaussian with covariance `factor @ factor.T`.

        Examples:
            >>> import kalmax as kx
            >>> kx.Gaussian.from_factor([0, 0], [[1], [2]]).cov.tolist()
            [[1.0, 2.0], [2.0, 4.0]]
        """
        mean, factor = as_moments(mean, factor, ("mean", "factor"))
        check_finite(resolve(factor), "factor")
        shape = resolve(factor).shape
        if shape == () and len(resolve(mean)) == 1:
            factor = jax.tree.map(lambda x: on_device(on_host(x).reshape(1, 1)), factor)
        elif len(shape) != 2:
            raise ValueError(f"factor must be a matrix; got shape {shape}.")
        return gaussian(mean, factor, "factor")

    @property
    def cov(self) -> Float[Array, "*batch n n"]:
        """The covariance matrix, in the tangent space at the mean."""
        if self._layout == "matrix" or self._stored is None:
            return cast(Array, self._stored)
        stack = resolve(self)
        if stack.mean.ndim == 2 and len(stack.mean) >= _MANY and is_traced(stack._stored):
            return map_rows(lambda one: one.cov, stack, name="covariances from factors")
        return super().cov

    @property
    def factor(self) -> Float[Array, "*batch n n"]:
        """The lower triangular factor of the covariance."""
        if self._layout == "lower" and not is_traced(self._stored):
            return self._stored
        return read_cov(LazyCovariance.lower, resolve(self))

    def _lazy_cov(self) -> LazyCovariance:
        if self._layout == "scalar":
            return LazyCovariance.of(jnp.broadcast_to(self._stored, self.mean.shape))
        if self._layout == "ud":
            return LazyCovariance.of_columns(*self._stored)
        if self._layout in ("factor", "lower"):
            return LazyCovariance.of_columns(self._stored, triangular=self._layout == "lower")
        return LazyCovariance.of(self._stored)

    def _is_valid(self) -> Bool[Array, ""]:
        if self._layout == "matrix":
            return all_finite(self.mean) & is_covariance(self._stored, in_loop=False)
        finite = all_finite(*jax.tree.leaves(self))
        are_variances = self._layout in ("scalar", "diagonal")
        return finite & jnp.all(self._stored >= 0) if are_variances else finite

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        belief = self
        if self._layout == "scalar":  # Only the space can say how many elements share the variance.
            size = resolve(self.mean).shape[-1]
            check_point_size(space, size, name)
            stored, layout = _densified(self._stored, tangent_size(space, size))
            belief = replaced(self, _stored=stored, _layout=layout)
        return super(Gaussian, belief)._in_space(space, name)


def gaussian(mean: Any, stored: Any, layout: str = "matrix") -> Gaussian:
    """A Gaussian from arrays that need no checks."""
    return assembled(Gaussian, mean=mean, _stored=stored, _layout=layout)


def stored_cov(belief: Gaussian) -> Any:
    """The covariance as it is held, which `layout_of` names."""
    return belief._stored


def layout_of(belief: Gaussian) -> str:
    return belief._layout


def _densified(stored: Any, n: int | None) -> tuple[Any, str]:
    """A small covariance as a matrix, so that a filter's first belief is shaped like its next."""
    ndim = resolve(stored).ndim
    if ndim < 2 and n is not None and not is_marker(stored):
        xp = namespace(stored)
        variances = xp.broadcast_to(on_host(stored), (n,))
        dense = n <= _DENSE_SIZE
        return on_device(
            xp.diag(variances) if dense else variances
        ), "matrix" if dense else "diagonal"
    return stored, ("scalar", "diagonal", "matrix")[ndim]
