"""More components, where a function bends too much across one for a Gaussian to follow it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._distributions.belief import lazy_cov
from .._distributions.mixture import Mixture, component_covs, mixture
from .._distributions.splitting import Pieces
from .._engine.row import RowModel
from .._jax.loops import fold
from .._jax.trees import take, tree_where
from .._kalman.forms.base import AbstractForm, LinearizedMeasurement
from .._kalman.nominal import first_order
from .._linalg import LazyCovariance, diagonal_matrix, gram, matmul, round_off, whitener
from .._model.dynamics import linearized_transition
from .runnalls import resized

ROOM = 3
"""Splitting may fill this many times `max_components`, until the step's reduction."""
# The most directions along which one step splits a component.
_DIRECTIONS = 3
# Splitting into `count` leaves pieces about this over `count` times as wide.
_NARROWING = 4

Probe = Callable[[RowModel, Array, LazyCovariance], tuple[Float[Array, "m n"], LazyCovariance]]
"""A function's slope at a point, and the covariance against which its errors are judged."""


def dynamics_probe(row: RowModel, x: Array, P: LazyCovariance) -> tuple[Array, LazyCovariance]:
    (_, F, Q), _ = linearized_transition(row.model.dynamics, first_order, x, P, row.step, row.space)
    return F, P.mapped(F) + Q


def sensor_probe(row: RowModel, x: Array, P: LazyCovariance) -> tuple[Array, LazyCovariance]:
    readings = row.joint(row.readings(x), x)
    _, H, R = first_order(readings.function, x, P)
    R += readings.scales()
    return LinearizedMeasurement(H, R, H[:, 0]).masked(readings.present)[:2]


def split_where_nonlinear(
    form: AbstractForm, belief: Mixture, probe: Probe, row: RowModel, tolerance: float
) -> Mixture:
    """The mixture in `ROOM` times the places, split until its errors are within the tolerance."""
    space = belief.space
    size = ROOM * len(belief.means)

    def once(belief: Mixture, passes_left: Array) -> tuple[Mixture, None]:
        factors = jax.vmap(LazyCovariance.lower)(component_covs(belief))
        errors, directions = jax.vmap(partial(_nonlinearity, probe, row))(belief.means, factors)
        counts = _counts(lax.stop_gradient(belief.log_weights), errors / tolerance, passes_left)
        pieces = Pieces.of(counts, size, factors.dtype)
        laid = pieces.laid(space, belief.means, factors, directions)
        packed = jax.vmap(lambda piece: form.pack(piece.mean, lazy_cov(piece)))(laid)
        parents = take(belief.components, pieces.parent)
        parts = jax.vmap(tree_where)(counts[pieces.parent] > 1, packed, parents)
        return mixture(belief.log_weights[pieces.parent] + pieces.log_share, parts, space), None

    passes = min(take(component_covs(belief), 0).size, _DIRECTIONS)
    countdown = np.arange(passes, 0, -1, dtype=np.int32)
    return fold(once, resized(form, belief, size), countdown, unroll=False)[0]


def _nonlinearity(probe: Probe, row: RowModel, mean: Array, L: Array) -> tuple[Array, Array]:
    """The linearisation error along the worst directions, in deviations, and the worst direction.

    It comes from how the slope changes one deviation out along each axis. Each side counts on its
    own, so that a bend which is odd about the mean does not cancel.
    """
    n = len(L)
    cov = LazyCovariance.of_columns(L, triangular=True)
    steps = jnp.concatenate([jnp.zeros_like(L[:1]), L.T, -L.T])
    slopes, noises = jax.vmap(lambda step: probe(row, row.space.add(mean, step), cov))(steps)
    # An exact sensor makes any bend count.
    least = round_off(L) * cov.mapped(slopes[0]).variances()
    W = whitener(take(noises, 0).matrix() + diagonal_matrix(least))
    changes = jax.vmap(lambda slope: matmul(matmul(W, slope - slopes[0]), L))(slopes[1:])
    changes = lax.stop_gradient(jnp.where(jnp.isfinite(changes), changes, 0)).reshape(2, n, -1)
    variances, axes = jnp.linalg.eigh((gram(changes[0]) + gram(changes[1])) / 4)
    return jnp.sqrt(jnp.maximum(variances[::-1][:_DIRECTIONS], 0)), axes[:, -1]


def _counts(log_weights: Array, excess: Array, passes_left: Array) -> Int[Array, " count"]:
    """The pieces for each component's worst direction, with room left for its other ones.

    `excess[i, j]` is the error of component `i` along its direction `j`, over the tolerance.
    """
    live = log_weights != -jnp.inf
    size = len(log_weights)
    in_reach = jnp.arange(excess.shape[1], dtype=jnp.int32) < passes_left
    bent = live[:, None] & in_reach[None, :] & (excess > 1)
    # The error falls as the square of the width.
    wishes = jnp.where(bent, jnp.minimum(_NARROWING * jnp.sqrt(excess), size), 1)
    wish = jnp.prod(wishes, axis=1)
    claims = jnp.exp(log_weights / 2) * jnp.log(wish)
    free = size - jnp.sum(live, dtype=wish.dtype)
    granted = jnp.minimum(wish, 1 + free * jnp.nan_to_num(claims / jnp.sum(claims)))
    ways = jnp.maximum(jnp.sum(bent, axis=1, dtype=wish.dtype), 1)
    counts = jnp.clip(wishes[:, 0] * (granted / wish) ** (1 / ways), 1, granted).astype(jnp.int32)
    # Round-off in the shares must not overfill the places.
    counts = jnp.where(jnp.cumsum(counts - 1) <= free.astype(jnp.int32), counts, 1)
    return jnp.where(live, counts, 0)
