"""Whether a search stopped only because the arithmetic ran out, on a density that has no maximum."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._engine.progress import accumulate
from .._jax.host import either, namespace, on_host, raveled
from .._linalg import round_off
from .descent import Problem

# A log density that grows without end gains at least 0.5 as a variance shrinks by a factor of e.
LEAST_SLOPE = 0.1
# The slope is measured again this many such factors back.
_RETREAT = 2.0


def is_unbounded(problem: Problem, raw: PyTree, loss: Array) -> Bool[Array, ""]:
    """A variance that heads for zero is stopped by a failure, by its range, or by round-off.

    Then the loss still falls: into a failure, or as steeply as it did some way back. In the last case,
    the loss hangs on the last digit of the data.
    """
    objective, logarithms = problem.objective, problem.coordinates.logarithms
    (x, unravel), xp = raveled(raw), problem.xp
    data = objective.data.ys, objective.data.truth
    disturbed = jax.tree.map(_disturbed, on_host(data))
    # Markers hold their logarithms a little past this, where the gradient is zero.
    bound = 0.75 * float(np.log(jnp.finfo(x.dtype).max))
    inside = xp.where(logarithms, xp.clip(x, -bound, bound), x)

    def probe(back: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        """At the end; some way back; at the end with the data disturbed; and a little way on."""
        step = xp.where(index == 1, back, xp.where((index == 3) & logarithms, -back / 10, 0))
        point = xp.where(logarithms, inside + step, inside * xp.exp(step))
        ys, truth = either(index == 2, disturbed, data)
        found = objective.with_data(ys=ys, truth=truth).evaluate(unravel(point))
        slopes = raveled(found.gradient)[0] * xp.where(logarithms, 1, point)
        uphill = slopes / xp.maximum(xp.max(xp.abs(slopes)), LEAST_SLOPE)
        back = xp.where(index == 0, _RETREAT * uphill, back)
        return back, (found.loss, xp.vdot(slopes, back) / _RETREAT)

    losses, (here, before, *_) = accumulate(probe, xp.zeros_like(x), 4, problem.traced)[1]
    steady = (before > here / 2) & (before < 2 * here)
    falling = (here > LEAST_SLOPE) & (steady | xp.isnan(losses[3]))
    return falling | ~(losses[2] - loss < problem.scale / 2)


def _disturbed(y: Array) -> Array:
    """Each number moved by its round-off, up and down in turn."""
    if not jnp.issubdtype(y.dtype, jnp.floating):
        return y
    signs = 1 - 2 * (np.arange(y.shape[-2]) % 2)[:, None].astype(y.dtype)
    return y + round_off(y) / 2 * namespace(y).broadcast_to(signs, y.shape) * y
