"""Whether a search stopped only because the arithmetic ran out, on a density that has no maximum."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .._engine.progress import accumulate
from .._linalg import round_off
from .descent import Problem

# A log density that grows without end gains at least 0.5 as a variance shrinks by a factor of e.
_LEAST_SLOPE = 0.1
# The slope is measured again this many such factors back.
_RETREAT = 2.0


def is_unbounded(problem: Problem, raw: PyTree, loss: Array) -> Bool[Array, ""]:
    """A variance that heads for zero is stopped by a failure, by its range, or by round-off.

    Then the loss still falls: into a failure, or as steeply as it did some way back. In the last case,
    the loss hangs on the last digit of the data.
    """
    objective, logarithms = problem.objective, problem.coordinates.logarithms
    x, unravel = ravel_pytree(raw)
    # Markers hold their logarithms a little past this, where the gradient is zero.
    bound = 0.75 * float(np.log(jnp.finfo(x.dtype).max))
    inside = jnp.where(logarithms, jnp.clip(x, -bound, bound), x)

    def probe(back: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        """At the end; some way back; at the end with the data disturbed; and a little way on."""
        step = jnp.where(index == 1, back, jnp.where((index == 3) & logarithms, -back / 10, 0))
        point = jnp.where(logarithms, inside + step, inside * jnp.exp(step))
        ys, truth = _disturbed((objective.data.ys, objective.data.truth), index == 2)
        found = objective.with_data(ys=ys, truth=truth).evaluate(unravel(point))
        slopes = ravel_pytree(found.gradient)[0] * jnp.where(logarithms, 1, point)
        uphill = slopes / jnp.maximum(jnp.max(jnp.abs(slopes)), _LEAST_SLOPE)
        back = jnp.where(index == 0, _RETREAT * uphill, back)
        return back, (found.loss, jnp.vdot(slopes, back) / _RETREAT)

    losses, (here, before, *_) = accumulate(probe, jnp.zeros_like(x), 4, problem.traced)[1]
    steady = (before > here / 2) & (before < 2 * here)
    falling = (here > _LEAST_SLOPE) & (steady | jnp.isnan(losses[3]))
    return falling | ~(losses[2] - loss < problem.scale / 2)


@jax.jit
def _disturbed(data: PyTree, wanted: Array) -> PyTree:
    """Each number moved by its round-off, up and down in turn."""

    def disturb(y: Array) -> Array:
        if not jnp.issubdtype(y.dtype, jnp.floating):
            return y
        signs = 1 - 2 * (jnp.arange(y.shape[-2]) % 2)[:, None].astype(y.dtype)
        return y + jnp.where(wanted, round_off(y) / 2 * jnp.broadcast_to(signs, y.shape) * y, 0)

    return jax.tree.map(disturb, data)
