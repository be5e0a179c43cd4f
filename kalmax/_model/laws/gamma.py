"""The gamma weights that make Student's t of a Gaussian.

They are written with Stirling's series and not `gammaln`, so that many degrees of freedom cancel no
digits, and so that kernels and C need only logarithms.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

# From here on, the series that follows is good to 1e-13.
_LARGE = 8
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def _stirling_error(a: Float[Array, ""]) -> Float[Array, ""]:
    """`log Gamma(a)`, less Stirling's `(a - 1/2) log a - a + log(2 pi) / 2`."""
    small = a < _LARGE
    b, low = jnp.where(small, a + _LARGE, a), jnp.where(small, a, 1)
    series = sum(term * (1 / b) ** (2 * i + 1) for i, term in enumerate(_SERIES))
    rising = math.prod((low + i for i in range(1, _LARGE)), start=low)
    steps = (low + _LARGE - 0.5) * jnp.log(low + _LARGE) - (low - 0.5) * jnp.log(low) - _LARGE
    return series + jnp.where(small, steps - jnp.log(rising), 0)


def log_weight_density(u: Float[Array, " k"], dof: Float[Array, ""]) -> Float[Array, " k"]:
    """The log density of a weight's logarithm, where the weight is `Gamma(dof / 2, dof / 2)`."""
    a = dof / 2
    return jnp.log(a / (2 * math.pi)) / 2 - _stirling_error(a) + a * (u - jnp.expm1(u))


def draw_weight(key: PRNGKeyArray, dof: Float[Array, ""]) -> Float[Array, ""]:
    return jax.random.gamma(key, dof / 2, dtype=dof.dtype) / (dof / 2)


def log_student_t(
    distance: Float[Array, "*points"], size: Float[Array, ""], dof: Float[Array, ""]
) -> Float[Array, "*points"]:
    """The log density at a squared Mahalanobis distance, less the Gaussian's at its peak."""
    a, h = dof / 2, size / 2
    peak = _stirling_error(a + h) - _stirling_error(a) + (a + h - 0.5) * jnp.log1p(h / a) - h
    return peak - (a + h) * jnp.log1p(distance / dof)
