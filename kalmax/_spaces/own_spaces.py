"""Covariances out of a space of the user's own, whose tangent vectors need not be moves of the mean.

In a right-invariant pose, for one, the first tangent element is far from the error in `x`.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks.arrays import AnyArray
from .quaternions import Quaternion
from .spaces import AbstractSpace, Product, blocks_of, is_flat, tangent_size


def own_elements(space: AbstractSpace | None, n: int) -> Bool[np.ndarray, " n"]:
    """The tangent elements that a user's space defines. None stands for one that is not at hand."""
    if isinstance(space, Product):
        parts = [own_elements(own, span.stop - span.start) for own, _, span in blocks_of(space)]
        return np.concatenate(parts)
    return np.full(n, space is None or not (is_flat(space) or isinstance(space, Quaternion)))


def needs_carrying(source: AbstractSpace, target: AbstractSpace, n: int) -> bool:
    """Whether a covariance in one space means something else in the other."""
    own = own_elements(source, n) | own_elements(target, n)
    return bool(own.any()) and source is not target


def carrying_jacobian(
    source: AbstractSpace, target: AbstractSpace, x: Float[Array, " size"]
) -> Float[Array, "m n"]:
    """How a small error about `x` in one space looks in another."""
    zero = jnp.zeros(tangent_size(source, len(x)), x.dtype)
    return jax.jacfwd(lambda delta: target.subtract(source.add(x, delta), x))(zero)


@eqx.filter_jit
def carried_covs(
    source: AbstractSpace,
    target: AbstractSpace,
    means: Float[AnyArray, "T size"],
    covs: Float[AnyArray, "T n n"],
) -> Float[Array, "T m m"]:
    """Each covariance in the target space, to first order; infinite wherever an infinite one reaches."""

    def carried(mean: Array, cov: Array) -> Array:
        J = carrying_jacobian(source, target, mean)
        unknown = jnp.any((J != 0) & jnp.isinf(jnp.diagonal(cov))[None, :], axis=1)
        known = J @ jnp.where(jnp.isinf(cov), 0, cov) @ J.T
        return jnp.where(unknown[:, None] & unknown[None, :], jnp.inf, known)

    return jax.vmap(carried)(jnp.asarray(means), jnp.asarray(covs))


def deviations(covs: Float[AnyArray, "T n n"]) -> Float[np.ndarray, "T n"]:
    return np.sqrt(np.maximum(np.diagonal(np.asarray(covs), axis1=1, axis2=2), 0))


def warn_of_lost_space(remedy: str = "") -> None:
    warnings.warn(
        "A result does not keep a space that holds arrays, so these deviations are of its tangent "
        "elements, which may differ from those of the state. Let the space hold "
        f"plain Python numbers{remedy}.",
        stacklevel=4,
    )
