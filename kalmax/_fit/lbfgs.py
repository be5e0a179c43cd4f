"""The default optimiser: optax's L-BFGS directions, with a line search suited to variances.

It asks for one loss and gradient a tick, so the filter is compiled once. Its line search brackets the
weak Wolfe conditions, and treats a failed filter as a step too long.

A variance far too small hardly affects the loss, so its logarithm sits on a plateau that looks like
convergence. Before stopping, the search therefore pushes each such value upward on its own.

Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization", Mathematical
Programming 45.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from .._jax.trees import tree_where

_DIRECTIONS: Any = optax.scale_by_lbfgs(memory_size=20)
_DECREASE, _CURVATURE = 1e-4, 0.9
_TRIES = 25
# No logarithm moves further than this in one step, which keeps a variance from leaping to a plateau.
_LONGEST_MOVE = 3.0


class Point(NamedTuple):
    x: Float[Array, " p"]
    loss: Float[Array, ""]
    gradient: Float[Array, " p"]


class Search(NamedTuple):
    """A line search from `origin`, which has narrowed the step to between `short` and `long`."""

    origin: Point
    best: Point
    direction: Float[Array, " p"]
    step: Float[Array, ""]
    short: Float[Array, ""]
    long: Float[Array, ""]
    tries: Int[Array, ""]
    memory: Any
    probe: Int[Array, ""]  # the coordinate being pushed upward, or -1 on an L-BFGS step
    stalls: Int[Array, ""]
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " p"]:
        """Where to evaluate next."""
        return self.origin.x + self.step * self.direction


def _along(at: Point, direction: Array, step: Any, memory: Any, probe: Any, stalls: Any) -> Search:
    step, short, long = (jnp.asarray(x, at.x.dtype) for x in (step, 0, jnp.inf))
    tries, probe, stalls = (jnp.asarray(x, jnp.int32) for x in (0, probe, stalls))
    done = jnp.array(False)
    return Search(at, at, direction, step, short, long, tries, memory, probe, stalls, done)


def _longest(direction: Array, logarithms: Array) -> Array:
    return _LONGEST_MOVE / jnp.max(jnp.where(logarithms, jnp.abs(direction), 0))


def _descend(point: Point, memory: Any, stalls: Any, logarithms: Array) -> Search:
    ascent, updated = _DIRECTIONS.update(point.gradient, memory, point.x)
    fresh = _DIRECTIONS.update(point.gradient, _DIRECTIONS.init(point.x), point.x)
    ascent, memory = tree_where(jnp.vdot(ascent, point.gradient) > 0, (ascent, updated), fresh)
    return _along(point, -ascent, jnp.minimum(1, _longest(ascent, logarithms)), memory, -1, stalls)


@jax.jit
def begin(point: Point, logarithms: Bool[Array, " p"]) -> Search:
    return _descend(point, _DIRECTIONS.init(point.x), 0, logarithms)


@jax.jit
def advance(
    search: Search, loss: Array, gradient: Array, logarithms: Bool[Array, " p"], tolerance: Array
) -> tuple[Search, Bool[Array, ""]]:
    """Take in the evaluation at `search.trial`. Also say whether that completed a step.

    A change in the loss of `tolerance` or less counts as none.
    """
    origin, step, probing = search.origin, search.step, search.probe >= 0
    slope = jnp.vdot(origin.gradient, search.direction)
    new_slope = jnp.vdot(gradient, search.direction)
    armijo = origin.loss + _DECREASE * step * slope
    allowed = jnp.where(probing, search.best.loss + tolerance, armijo)
    lower = (loss <= allowed) & jnp.all(jnp.isfinite(gradient))
    trial = Point(search.trial, loss, gradient)
    best = tree_where(lower & (loss <= search.best.loss), trial, search.best)
    longest = jnp.where(probing, 64, _longest(search.direction, logarithms))
    level = jnp.where(probing, False, new_slope >= _CURVATURE * slope) | (step >= longest)
    short, long = jnp.where(lower, step, search.short), jnp.where(lower, search.long, step)
    onward = jnp.where(probing, step + _LONGEST_MOVE, jnp.minimum(4 * step, longest))
    step = jnp.where(jnp.isinf(long), onward, jnp.where(short > 0, (short + long) / 2, long / 3))
    hopeless = ~lower & (probing | (-slope * search.step <= tolerance))
    ended = (lower & level) | hopeless | (search.tries >= _TRIES)
    going = search._replace(best=best, step=step, short=short, long=long, tries=search.tries + 1)

    gained = origin.loss - best.loss > tolerance
    stalls = jnp.where(gained, 0, search.stalls + 1)
    # After two stalls the memory may be at fault, so the last try is along the gradient.
    memory = tree_where(probing | (stalls == 2), _DIRECTIONS.init(best.x), search.memory)
    descent = _descend(best, memory, stalls, logarithms)
    places = jnp.arange(len(best.x))
    rising = logarithms & (best.gradient <= 0) & (places > search.probe)
    coordinate = jnp.argmax(rising)
    probe = _along(best, (places == coordinate).astype(best.x.dtype), 1, memory, coordinate, stalls)
    probe = probe._replace(done=~rising.any())
    following = tree_where(stalls < 3, descent, probe)
    return tree_where(ended, following, going), ended & (gained | ~probing)
