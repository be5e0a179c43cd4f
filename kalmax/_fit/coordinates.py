"""The unconstrained values as one vector: which are logarithms, and the units of the free ones.

A `learn.free` value is in the user's units, which may be anything, and its size says nothing of them:
it may start at zero. So its unit is measured, as the distance over which the loss bends by about 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._engine.progress import repeat_while
from .._jax.host import either, namespace, on_host, put
from .._linalg import round_off
from .._markers.bounded import AbstractBounded, Interval
from .._markers.markers import is_marker, partition
from .._markers.stationary import is_stationary
from .lbfgs import Point

# Up to this many free values are measured one by one, for about two gradients each.
FEW = 100
# A measurement steps this fraction of a unit.
PROBE = 1e-2
_TRIES, _LEAP = 10, 1e4
# More values are measured all at once, in this many passes of this many gradients.
_PASSES, _DRAWS = 8, 4


class Coordinates(NamedTuple):
    """In the order of `raveled`."""

    logarithms: Bool[Array, " p"]
    free: Int[np.ndarray, " f"]  # the places of the values that are in the user's units
    # The values that a first search holds still. An autoregression would explain a mean or a variance
    # that starts far off by a unit root, and stay at that local optimum after they had been found.
    waiting: Bool[np.ndarray, " p"]
    limits: Int[np.ndarray, " p"]  # how many `learn.bounded` has set

    @staticmethod
    def of(tree: PyTree) -> "Coordinates":
        def pieces(node: PyTree) -> list[tuple[np.ndarray, bool, bool, int]]:
            if not is_marker(node):
                return [(np.zeros(node.size, bool), True, False, 0)]
            if (own := node.logarithms()) is not None:
                limits = isinstance(node, AbstractBounded) + isinstance(node, Interval)
                return [(own.ravel(), False, is_stationary(node), limits)]
            return [p for x in jax.tree.leaves(node.raw, is_leaf=is_marker) for p in pieces(x)]

        markers = jax.tree.leaves(partition(tree)[0], is_leaf=is_marker)
        flags, *kinds = zip(*(piece for marker in markers for piece in pieces(marker)), strict=True)
        free, stationary, limits = (np.repeat(kind, list(map(len, flags))) for kind in kinds)
        logarithms: Any = np.concatenate(flags)
        return Coordinates(logarithms, np.flatnonzero(free), stationary & ~stationary.all(), limits)


def measure_units(
    at: Callable[[Array], Point],
    point: Point,
    free: Int[np.ndarray, " f"],
    noise: Float[Array, ""],
    wanted: Bool[Array, ""] | bool,
    traced: bool,
) -> Float[Array, " p"]:
    """Each free value's unit near `point`; 1 for the others, and for all unless `wanted`.

    `at` evaluates a loss of order 1, in which a change of `noise` means nothing.
    """
    xp = namespace(point, noise, wanted)
    ones = xp.ones_like(point.x)
    if not len(free):
        return ones
    places = xp.asarray(free)
    guess = put(ones, places, xp.where(point.x == 0, 1, xp.abs(point.x))[places])
    if len(free) <= FEW:
        end = repeat_while(
            lambda s: (s.number < len(free)) & wanted,
            lambda s: _narrowed(s, point, at(_probe_one(s, point, places)), places, noise),
            _bracket_for(xp.zeros((), np.int32), guess, places),
            traced,
        )
    else:
        mask = put(xp.zeros_like(ones), places, 1)
        end = repeat_while(
            lambda s: (s.number < _PASSES * _DRAWS) & wanted,
            lambda s: _rescaled(s, point, at(_probe_all(s, point, mask)), mask),
            _Equilibration(xp.zeros((), np.int32), guess, xp.zeros_like(ones)),
            traced,
        )
    return xp.where(wanted, end.units, ones)


class _Bracket(NamedTuple):
    """The search for one value's unit, which lies between `short` and `long`."""

    number: Int[Array, ""]
    units: Float[Array, " p"]
    trial: Float[Array, ""]
    short: Float[Array, ""]
    long: Float[Array, ""]
    tries: Int[Array, ""]


def _bracket_for(number: Array, units: Array, places: Array) -> _Bracket:
    xp = namespace(number, units)
    trial, zero = units[places[xp.minimum(number, len(places) - 1)]], xp.zeros((), units.dtype)
    return _Bracket(number, units, trial, zero, zero + np.inf, xp.zeros_like(number))


def _finest(x: Array) -> Array:
    """The least unit whose probe is not lost in the round-off of `x`."""
    return round_off(x) * abs(x) / PROBE


def _probe_one(state: _Bracket, point: Point, places: Array) -> Float[Array, " p"]:
    """Uphill, which is away from any edge that the descent has run into."""
    place = places[state.number]
    step = PROBE * state.trial
    return put(point.x, place, point.x[place] + either(point.gradient[place] < 0, -step, step))


def _narrowed(
    state: _Bracket, point: Point, probed: Point, places: Array, noise: Array
) -> _Bracket:
    """Take the unit that the probe shows if it is near the one tried, or else try again."""
    xp = namespace(state, point, probed)
    place, trial = places[state.number], state.trial
    step = probed.x[place] - point.x[place]
    before, after = point.gradient[place] * step, probed.gradient[place] * step
    # The loss must bear the gradient out: that of a value with no effect is only round-off.
    error = xp.abs(probed.loss - point.loss - (before + after) / 2)
    sound = xp.isfinite(after) & (error <= 0.3 * xp.maximum(abs(before), abs(after)) + noise)
    shown = xp.abs(step) / xp.sqrt(xp.abs(after - before))
    shown = xp.maximum(xp.where(sound, shown, trial / 100), _finest(point.x[place]))
    found = sound & (shown < 10 * trial) & (trial < 10 * shown)
    short = xp.where(shown > trial, trial, state.short)
    long = xp.where(shown > trial, state.long, trial)
    onward = xp.where(
        (short > 0) & xp.isfinite(long),
        xp.sqrt(short) * xp.sqrt(long),
        xp.clip(shown, trial / _LEAP, trial * _LEAP),
    )
    units = xp.where(found, put(state.units, place, shown), state.units)
    narrower = _Bracket(state.number, units, onward, short, long, state.tries + 1)
    finished = found | (narrower.tries >= _TRIES)
    return either(finished, _bracket_for(state.number + 1, units, places), narrower)


class _Equilibration(NamedTuple):
    """Each pass rescales every value by the size of its row of the curvature."""

    number: Int[Array, ""]
    units: Float[Array, " p"]
    squares: Float[Array, " p"]  # of the gradient's responses in this pass


def _probe_all(state: _Equilibration, point: Point, mask: Array) -> Float[Array, " p"]:
    return point.x + PROBE * state.units * on_host(_signs(state.number, mask))


@jax.jit
def _signs(number: Int[Array, ""], mask: Float[Array, " p"]) -> Float[Array, " p"]:
    key = jax.random.fold_in(jax.random.key(0), number)
    return jax.random.rademacher(key, mask.shape, mask.dtype) * mask


def _rescaled(state: _Equilibration, point: Point, probed: Point, mask: Array) -> _Equilibration:
    xp = namespace(state, point, probed)
    response = state.units * (probed.gradient - point.gradient) / PROBE
    number, squares = state.number + 1, state.squares + response**2
    factor = xp.clip((squares / _DRAWS) ** -0.25, 1 / _LEAP, _LEAP)
    factor = xp.where(xp.isnan(factor), 0.1, factor)
    idle = (mask == 0) | ((squares == 0) & (point.gradient == 0))
    units = xp.where(idle, state.units, xp.maximum(state.units * factor, _finest(point.x)))
    next_pass = _Equilibration(number, units, xp.zeros_like(squares))
    return either(number % _DRAWS == 0, next_pass, _Equilibration(number, state.units, squares))
