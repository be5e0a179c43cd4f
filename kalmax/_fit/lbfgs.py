"""The default optimiser: L-BFGS directions, with a line search suited to variances.

It asks for one loss and gradient a tick, so the filter is compiled once. Its line search brackets the
weak Wolfe conditions, and treats a failed filter as a step too long.

A variance far too small hardly affects the loss, so its logarithm sits on a plateau that looks like
convergence. Before stopping, the search therefore pushes each such value upward on its own.

Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization", Mathematical
Programming 45.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.progress import accumulate
from .._jax.host import either, namespace
from .._jax.trees import is_traced

_PAIRS = 20
_DECREASE, _CURVATURE = 1e-4, 0.9
_TRIES = 25
# No logarithm moves further than this in one step, which keeps a variance from leaping to a plateau.
_LONGEST_MOVE = 3.0


class Point(NamedTuple):
    x: Float[Array, " p"]
    loss: Float[Array, ""]
    gradient: Float[Array, " p"]


class _Memory(NamedTuple):
    """The latest moves and the changes of gradient over them, newest first. The rest are zero."""

    last: Point
    moves: Float[Array, "pairs p"]
    changes: Float[Array, "pairs p"]


class Search(NamedTuple):
    """A line search from `origin`, which has narrowed the step to between `short` and `long`."""

    origin: Point
    best: Point
    direction: Float[Array, " p"]
    step: Float[Array, ""]
    short: Float[Array, ""]
    long: Float[Array, ""]
    tries: Int[Array, ""]
    memory: _Memory
    probe: Int[Array, ""]  # the coordinate being pushed upward, or -1 on an L-BFGS step
    stalls: Int[Array, ""]
    done: Bool[Array, ""]

    @property
    def trial(self) -> Float[Array, " p"]:
        """Where to evaluate next."""
        return self.origin.x + self.step * self.direction


def _along(
    at: Point, direction: Array, step: Any, memory: _Memory, probe: Any, stalls: Any
) -> Search:
    xp = namespace(at, direction)
    step, short, long = (xp.asarray(x, at.x.dtype) for x in (step, 0, np.inf))
    tries, probe, stalls = (xp.asarray(x, np.int32) for x in (0, probe, stalls))
    done = xp.asarray(False)
    return Search(at, at, direction, step, short, long, tries, memory, probe, stalls, done)


def _longest(direction: Array, logarithms: Array) -> Array:
    xp = namespace(direction)
    return _LONGEST_MOVE / xp.max(xp.where(logarithms, xp.abs(direction), 0))


def _steepest(point: Point) -> tuple[Float[Array, " p"], _Memory]:
    """The gradient, cut to a length of 1 at most, and a memory that starts here."""
    xp = namespace(point)
    blank = xp.zeros((_PAIRS, len(point.x)), point.x.dtype)
    length = xp.sqrt(xp.maximum(xp.vdot(point.gradient, point.gradient), 1))
    return point.gradient / length, _Memory(point, blank, blank)


def _newton(point: Point, memory: _Memory) -> tuple[Float[Array, " p"], _Memory]:
    """The gradient over the remembered curvature, by the two-loop recursion; and the new memory."""
    xp, traced = namespace(point, memory), is_traced((point, memory))
    move, change = point.x - memory.last.x, point.gradient - memory.last.gradient
    moves = xp.concatenate([move[None], memory.moves[:-1]])
    changes = xp.concatenate([change[None], memory.changes[:-1]])
    curvatures, square = xp.sum(moves * changes, axis=1), xp.vdot(change, change)
    weights = xp.where(curvatures == 0, 0, 1 / curvatures)

    def back(v: Array, i: Array) -> tuple[Array, Array]:
        share = weights[i] * xp.vdot(moves[i], v)
        return v - share * changes[i], share

    def forth(v: Array, count: Array) -> tuple[Array, None]:
        i = _PAIRS - 1 - count
        return v + (shares[i] - weights[i] * xp.vdot(changes[i], v)) * moves[i], None

    rest, shares = accumulate(back, point.gradient, _PAIRS, traced)
    rest = rest * xp.where(square > 0, curvatures[0] / square, 1)
    return accumulate(forth, rest, _PAIRS, traced)[0], _Memory(point, moves, changes)


def _descend(
    point: Point, ascent: Array, memory: _Memory, stalls: Any, logarithms: Array
) -> Search:
    step = namespace(ascent).minimum(1, _longest(ascent, logarithms))
    return _along(point, -ascent, step, memory, -1, stalls)


def begin(point: Point, logarithms: Bool[Array, " p"]) -> Search:
    return _descend(point, *_steepest(point), 0, logarithms)


def advance(
    search: Search,
    loss: Array,
    gradient: Array,
    logarithms: Bool[Array, " p"],
    logits: Bool[np.ndarray, " p"],
    tolerance: Array,
) -> tuple[Search, Bool[Array, ""]]:
    """Take in the evaluation at `search.trial`. Also say whether that completed a step.

    A change in the loss of `tolerance` or less counts as none. `logits` marks the logarithms that
    have a second plateau, at an upper limit.
    """
    xp = namespace(search, loss, gradient, tolerance)
    origin, step, probing = search.origin, search.step, search.probe >= 0
    slope = xp.vdot(origin.gradient, search.direction)
    new_slope = xp.vdot(gradient, search.direction)
    armijo = origin.loss + _DECREASE * step * slope
    allowed = xp.where(probing, search.best.loss + tolerance, armijo)
    lower = (loss <= allowed) & xp.all(xp.isfinite(gradient))
    trial = Point(search.trial, loss, gradient)
    best = either(lower & (loss <= search.best.loss), trial, search.best)
    longest = xp.where(probing, 64, _longest(search.direction, logarithms))
    level = xp.where(probing, False, new_slope >= _CURVATURE * slope) | (step >= longest)
    short, long = xp.where(lower, step, search.short), xp.where(lower, search.long, step)
    onward = xp.where(probing, step + _LONGEST_MOVE, xp.minimum(4 * step, longest))
    step = xp.where(xp.isinf(long), onward, xp.where(short > 0, (short + long) / 2, long / 3))
    hopeless = ~lower & (probing | (-slope * search.step <= tolerance))
    ended = (lower & level) | hopeless | (search.tries >= _TRIES)
    going = search._replace(best=best, step=step, short=short, long=long, tries=search.tries + 1)

    gained = origin.loss - best.loss > tolerance
    stalls = xp.where(gained, 0, search.stalls + 1)
    ascent, memory = _newton(best, search.memory)
    # After two stalls the memory may be at fault, so the last try is along the gradient.
    trusted = ~probing & (stalls != 2) & (xp.vdot(ascent, best.gradient) > 0)
    ascent, memory = either(trusted, (ascent, memory), _steepest(best))
    descent = _descend(best, ascent, memory, stalls, logarithms)
    places = xp.arange(len(best.x))
    inward = xp.where(logits & (best.x > 0), -1, 1).astype(best.x.dtype)
    rising = logarithms & (inward * best.gradient <= 0) & (places > search.probe)
    coordinate = xp.argmax(rising)
    probe = _along(best, xp.where(places == coordinate, inward, 0), 1, memory, coordinate, stalls)
    probe = probe._replace(done=~rising.any())
    following = either(stalls < 3, descent, probe)
    return either(ended, following, going), ended & (gained | ~probing)
