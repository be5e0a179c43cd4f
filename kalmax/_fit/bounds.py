"""Which values a fit has run to zero, or to a limit of `learn.bounded`.

Each is a logarithm along which the loss has no curvature. So is a value that has no effect, or one that
has run to infinity. The difference is that the loss rises away from a bound, and not toward it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.progress import repeat_while
from .._jax.host import put
from .descent import Problem
from .lbfgs import Point

ZERO = 1
LIMIT = 2
MEANINGS = {
    ZERO: "Ran to zero: {}. For a sensor's noise, that usually means that its readings were smoothed "
    "or repeated, and the filter will trust them blindly. For a process noise, it means that the "
    "data show no drift. To set a floor, use kalmax.learn.bounded.",
    LIMIT: "Ended on a limit: {}. The data favour a value beyond it, so either the limit is too "
    "tight, or the model lacks something that this value makes up for.",
}

# The walk away from a bound takes up to this many strides, each this long in the logarithm.
_STRIDES = 24
_STRIDE = 4.0
# It ends when the log-likelihood has fallen by this much.
_RISE = 1e-2
# A logit within this of zero is over 5% of the way from each limit.
_MIDDLE = 3.0


class Bounds(NamedTuple):
    reached: Int[Array, " p"]  # `ZERO`, `LIMIT` or 0
    clear: Float[Array, " p"]  # the values, with any that the filter barely runs on moved back


class _Walk(NamedTuple):
    waiting: Bool[Array, " p"]
    stride: Int[Array, ""]  # stride 0 is toward the bound
    found: Bool[Array, " p"]
    failing: Bool[Array, " p"]  # whether the filter fails nearer to the bound


def find_bounds(
    problem: Problem, at: Callable[[Array], Point], x: Array, level: Bool[Array, " p"]
) -> Bounds:
    """`level` marks the logarithms that have no curvature, and `at` evaluates the scaled loss."""
    xp = problem.xp
    limits = problem.coordinates.limits
    inward = xp.where((limits == 2) & (x > 0), -1, 1).astype(x.dtype)
    level = level & ((limits < 2) | (xp.abs(x) > _MIDDLE))
    # Markers hold their logarithms a little past this, where the gradient is zero.
    reach = 0.75 * float(np.log(np.finfo(x.dtype).max))
    inside = xp.where(level, xp.clip(x, -reach, reach), x)
    if not problem.traced and not level.any():
        return Bounds(xp.zeros(len(x), np.int32), x)
    here = at(inside).loss
    noise = 10 * problem.least_change(here)
    enough = xp.maximum(_RISE / problem.scale, 10 * noise)

    def onward(walk: _Walk) -> _Walk:
        i = xp.argmax(walk.waiting)
        first = walk.stride == 0
        step = xp.where(first, -1, walk.stride).astype(x.dtype) * _STRIDE * inward[i]
        rise = at(put(inside, i, inside[i] + step)).loss - here
        found = ~first & (rise > enough)
        ended = xp.where(first, rise > noise, ~(rise <= enough) | (walk.stride == _STRIDES))
        failing = xp.where(first, xp.isnan(rise), walk.failing[i])
        stride = xp.where(ended, 0, walk.stride + 1).astype(np.int32)
        waiting = put(walk.waiting, i, ~ended)
        return _Walk(waiting, stride, put(walk.found, i, found), put(walk.failing, i, failing))

    none = xp.zeros(len(x), bool)
    start = _Walk(level, xp.zeros((), np.int32), none, none)
    end = repeat_while(lambda walk: walk.waiting.any(), onward, start, problem.traced)
    reached = xp.where(end.found, xp.where(limits > 0, LIMIT, ZERO), 0).astype(np.int32)
    # Where round-off stopped a variance, the loss is rough until some digits have been won back.
    retreat = -0.35 * float(np.log(np.finfo(problem.objective.dtype).eps))
    clear = xp.where(end.failing, inside + retreat * inward, inside)
    return Bounds(reached, xp.where(end.found, clear, x))
