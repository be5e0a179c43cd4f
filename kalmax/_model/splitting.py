"""One Gaussian as several narrower ones, with its mean and covariance kept."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg import matmul, outer, safe_divide, safe_sqrt
from .spaces import AbstractSpace

OVERLAP = 0.6
"""A piece's deviation over the distance to the next. Their sum then ripples by under 0.2%."""


def standard_pieces(count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights, evenly spaced means and common deviation of the pieces of a standard normal."""
    reach = min(math.sqrt(count - 1), 1.3 * math.sqrt(2 * math.log(count)))
    means = np.linspace(-reach, reach, count)
    weights = np.exp(-(means**2) / 2)
    weights /= weights.sum()
    deviation = OVERLAP * (means[1] - means[0])
    scale = math.sqrt(weights @ means**2 + deviation**2)
    return weights, means / scale, float(deviation / scale)


def pieces(
    space: AbstractSpace,
    mean: Float[Array, " size"],
    L: Float[Array, "n n"],
    direction: Float[Array, " n"],
    count: int,
) -> tuple[Float[Array, " count"], Float[Array, "count size"], Float[Array, "n n"]]:
    """The log weights, means and common factor of pieces that lie along `L @ direction`."""
    weights, places, deviation = standard_pieces(count)
    unit = safe_divide(direction, safe_sqrt(matmul(direction, direction)))
    axis = matmul(L, unit)
    means = jax.vmap(lambda place: space.add(mean, place * axis))(jnp.asarray(places, L.dtype))
    return jnp.asarray(np.log(weights), L.dtype), means, L - (1 - deviation) * outer(axis, unit)
