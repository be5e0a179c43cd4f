"""The update for Student's t noise, which is Gaussian noise `scale / w` with an unknown weight `w`.

Under a Gaussian prediction, the posterior is a mixture of Kalman updates over `w` (West, 1981), and its
moments are those of Masreliez (1975):

    m = m- + P- H' g                  g = E[S^-1] r
    P = P- - P- H' G H P-             G = E[S^-1] - Cov[S^-1 r]

A quadrature over `log w` gives those expectations, and the likelihood. They then become a Gaussian reading
with the same effect, so that every form and smoother can take it in. The mean is exact. So is the
covariance for a reading of one element, but that `G` is kept positive: a doubtful reading never widens it.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._distributions.density import GaussianDensity
from ..._linalg import LazyCovariance, matmul, safe_divide, total
from .base import Condition, GaussianEquivalent
from .gamma import log_weight_density

# One grid finds the weights that matter, and a second sums over them.
_SEARCHED = 16
_SUMMED = 28
# Weights whose log density lies this far under the peak do not matter.
_NEGLIGIBLE = 14.0
# The most of a reading's information that doubt about its weight may take back.
_MOST_DOUBT = 0.9


def masreliez(
    condition: Condition,
    scale: LazyCovariance,
    dof: Float[Array, ""],
    residual: Float[Array, " m"],
    present: Bool[Array, " m"],
    hindsight: Float[Array, ""] | None,
) -> GaussianEquivalent:
    """`hindsight` is the multiple of the scale to use, if that is known from later rows."""
    size = jnp.sum(present, dtype=dof.dtype)
    u, step = lax.stop_gradient(_grid(condition, scale, dof, residual, size))
    logs, nis, log_det, slopes = _terms(condition, scale, dof, u)
    peak = lax.stop_gradient(jnp.max(logs))
    p = jnp.exp(logs - peak)
    evidence = peak + jnp.log(step * total(p))
    p = p / total(p)

    # `E[S^-1]` is the inverse of `S` at the mean of `1 / w`, weighted by `S^-1`. For several elements
    # that takes a number: its size along the residual, and over all directions.
    usual = matmul(p, nis)
    overall = p * jnp.exp((jnp.min(log_det) - log_det) / jnp.maximum(size, 1))
    information = p * nis + jnp.maximum(size, 1) * overall / total(overall)
    multiple = matmul(information, jnp.exp(-u)) / total(information)
    doubted = jnp.minimum(safe_divide(matmul(p, (nis - usual) ** 2), usual), _MOST_DOUBT)
    pull = jnp.zeros_like(residual)
    if hindsight is not None:
        multiple = hindsight
        doubted = jnp.zeros_like(doubted)
    elif len(pull) > 1:
        # No one weight gives `g` in every direction, so the residual becomes `S g`.
        lacking = matmul(p * (multiple - jnp.exp(-u)), slopes)
        pull = scale.times(lacking[:, None])[:, 0]

    # `Cov[S^-1 r]` lies along `S^-1 v`, for the residual `v` that the update leaves.
    trial = condition(scale.scaled(multiple), pull)
    doubt = safe_divide(trial.left, GaussianDensity.of(trial.noise).distance(trial.left))
    widening = doubted / (1 - doubted) * trial.nis
    found = GaussianEquivalent(multiple, pull, doubt, widening, evidence)
    trial = condition(found.noise(scale), found.shift())
    return found._replace(log_likelihood=evidence + (trial.nis + trial.log_det) / 2)


def _grid(
    condition: Condition, scale: LazyCovariance, dof: Array, residual: Array, size: Array
) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """Even points in `log w` that span its posterior, and their spacing."""
    dtype = dof.dtype
    # Every mode lies above `dof / (dof + distance)`, and no weight gains more than the NIS at 1.
    distance = GaussianDensity.of(scale).distance(residual)
    nis = condition(scale, jnp.zeros_like(residual)).nis
    low = -jnp.minimum(
        jnp.log1p(distance / dof) + _reach(_NEGLIGIBLE, dof), _reach(_NEGLIGIBLE + nis / 2, dof)
    )
    low = jnp.maximum(low, math.log(float(jnp.finfo(dtype).tiny)) * 0.9)
    high = jnp.log1p(size / dof) + jnp.log1p(_reach(_NEGLIGIBLE, dof + size))
    u = low + (high - low) * np.linspace(0, 1, _SEARCHED, dtype=dtype)
    step = (high - low) / (_SEARCHED - 1)

    logs = _terms(condition, scale, dof, u)[0]
    matters = ~(logs < jnp.max(logs) - _NEGLIGIBLE)
    first = jnp.maximum(jnp.min(jnp.where(matters, u, high)) - step, low)
    last = jnp.minimum(jnp.max(jnp.where(matters, u, low)) + step, high)
    step = (last - first) / (_SUMMED - 1)
    return first + step * np.arange(_SUMMED, dtype=dtype), step


def _terms(
    condition: Condition, scale: LazyCovariance, dof: Array, u: Float[Array, " k"]
) -> tuple[Array, Array, Array, Array]:
    """At each `log w`: its log density with the reading's, the NIS, `log det S`, and `S^-1 r`."""

    def at(u: Array) -> tuple[Array, Array, Array]:
        trial = condition(scale.scaled(jnp.exp(-u)), jnp.zeros(scale.size, u.dtype))
        noise = GaussianDensity.of(trial.noise)
        transposed = noise._replace(whitener=noise.whitener.T)
        return trial.nis, trial.log_det, transposed.whiten(noise.whiten(trial.left))

    nis, log_det, slopes = lax.map(at, u)
    return log_weight_density(u, dof) - (nis + log_det) / 2, nis, log_det, slopes


def _reach(fall: Float[Array, ""] | float, dof: Float[Array, ""]) -> Float[Array, ""]:
    """A bound on how far below its mode `log w` must go, for its log density to fall by this much."""
    return 2 * fall / dof + jnp.sqrt(4 * fall / dof)
