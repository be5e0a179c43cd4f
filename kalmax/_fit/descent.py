"""The loops that minimise an objective: the default L-BFGS, and any optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._checks.arrays import noting
from .._engine.compiled import compiled
from .._engine.progress import repeat_while
from .._jax.host import namespace, on_device, on_host, put, raveled
from .._jax.trees import tree_where
from .._linalg import round_off
from . import lbfgs
from .coordinates import FEW, Coordinates, measure_units
from .objective import Evaluation, Objective

# Every step's loss is kept.
MAX_STEPS = 10_000_000
# An optax optimiser stops when this many moves in a row leave the loss unchanged,
_CALM_STEPS = 10
# and the slope of the scaled loss is below this.
_LEVEL = 1e-2
# It gives up after halving one failed step this many times.
_HALVINGS = 30
# It has not converged if L-BFGS can lower the scaled loss by more than this.
_SHORTFALL = 1e-4
# The steps that L-BFGS may take to check where another optimiser stopped.
_CHECKING_STEPS = 50
# L-BFGS starts afresh if the unit of a free value has changed by more than this factor.
_STALE = 4.0


class Log(NamedTuple):
    """The losses so far."""

    history: Float[Array, " room"]
    steps: Int[Array, ""]

    @staticmethod
    def empty(max_steps: int, dtype: Any) -> "Log":
        return Log(np.full(max_steps + 1, np.nan, dtype), np.zeros((), np.int32))  # pyright: ignore

    @property
    def has_room(self) -> Bool[Array, ""]:
        return self.steps < len(self.history) - 1

    def record(self, loss: Array, stepped: Array | bool) -> "Log":
        """With a new step, or else with the present step's loss replaced."""
        steps = self.steps + namespace(stepped).asarray(stepped, np.int32)
        return Log(put(self.history, steps, loss.astype(self.history.dtype)), steps)


class Problem(NamedTuple):
    """An objective, with what both loops need to minimise it."""

    objective: Objective
    coordinates: Coordinates
    scale: Float[Array, ""]  # the loss is divided by this, to be of order 1
    tolerance: float
    traced: bool
    watch: Callable[[Log], None] = lambda log: None

    @property
    def xp(self) -> Any:
        """Outside a trace, only the objective is compiled: the work around it is NumPy's."""
        return jnp if self.traced else np

    def at(self, unravel: Callable[[Array], PyTree], x: Float[Array, " p"]) -> lbfgs.Point:
        return _point(x, self.objective.evaluate(unravel(x)), self.scale)

    def least_change(self, loss: Array) -> Array:
        """The tolerance, or the round-off of this scaled loss if that is more."""
        noise = loss_noise(self.objective.dtype, loss)
        return self.xp.maximum(self.tolerance, noise).astype(loss.dtype)


def _point(x: Array, evaluation: Evaluation, scale: Array) -> lbfgs.Point:
    """An evaluation at `x`, flattened and scaled."""
    parts = evaluation.loss, raveled(evaluation.gradient)[0]
    return lbfgs.Point(x, *((part / scale).astype(x.dtype) for part in parts))


class Solution(NamedTuple):
    raw: PyTree
    loss: Float[Array, ""]
    converged: Bool[Array, ""]
    log: Log


class _Round(NamedTuple):
    """Where one L-BFGS search, in one set of units, has ended."""

    point: lbfgs.Point
    units: Float[Array, " p"]
    first: Bool[Array, ""]
    converged: Bool[Array, ""]
    log: Log


def minimize_lbfgs(
    problem: Problem,
    raw: PyTree,
    start: Evaluation,
    log: Log,
    wanted: Array | bool = True,
    held: Bool[Array, " p"] | np.bool_ = np.False_,
) -> Solution:
    """Search in the measured units of the free values, until those at the end are no different."""
    (x, unravel), xp = raveled(raw), problem.xp
    (logarithms, free, waiting, limits), traced = problem.coordinates, problem.traced
    at = functools.partial(problem.at, unravel)

    def search_from(last: _Round) -> _Round:
        # A network begins in the units that it has, and costs nothing more unless it stalls.
        measured = ~last.first | (len(free) <= FEW)
        noise = problem.least_change(last.point.loss)
        units = measure_units(at, last.point, free, noise, measured, traced)
        partial = last.first & waiting.any()
        moving = ~(partial & waiting) & ~held
        search, units, needed = _new_search(last, units, moving, logarithms & moving)

        def tick(state: tuple[lbfgs.Search, Log]) -> tuple[lbfgs.Search, Log]:
            search, log = state
            _, loss, gradient = at(search.trial * units)
            gradient, logs = xp.where(moving, gradient * units, 0), logarithms & moving
            tolerance = problem.least_change(search.origin.loss)
            search, stepped = lbfgs.advance(search, loss, gradient, logs, limits == 2, tolerance)
            log = log.record(search.origin.loss * problem.scale, stepped)
            problem.watch(log)
            return search, log

        def searching(state: tuple[lbfgs.Search, Log]) -> Array:
            search, log = state
            overdue = partial & (log.steps - last.log.steps >= len(log.history) // 4)
            return ~search.done & log.has_room & needed & ~overdue

        search, log = repeat_while(searching, tick, (search, last.log), traced)
        settled = not len(free) or measured & (last.point.loss - search.origin.loss <= noise)
        converged = ~needed | (search.done & settled & ~partial)
        point = _in_units(search.origin, 1 / units)
        if waiting.any():  # The next search needs the whole gradient, and no unit is as it was.
            point, units = at(point.x), xp.where(moving, units, 0)
        return _Round(point, units, xp.array(False), converged, log)

    def going(last: _Round) -> Array:
        return ~last.converged & last.log.has_room & start.status.ok & wanted

    point = _point(xp.asarray(x), start, problem.scale)
    first = _Round(point, xp.ones_like(x), xp.array(True), xp.array(False), log)
    end = repeat_while(going, search_from, first, traced)
    return Solution(unravel(end.point.x), end.point.loss * problem.scale, end.converged, end.log)


def _new_search(
    last: _Round, units: Array, moving: Array, logarithms: Array
) -> tuple[lbfgs.Search, Array, Array]:
    """The next search, its units, and whether it is needed."""
    xp = namespace(last, units)
    needed = last.first | xp.any((units > _STALE * last.units) | (last.units > _STALE * units))
    # Powers of two, so that changing units moves no value.
    units = units / (2 * xp.frexp(units)[0])
    point = last.point._replace(gradient=xp.where(moving, last.point.gradient, 0))
    return lbfgs.begin(_in_units(point, units), logarithms), units, needed


def _in_units(point: lbfgs.Point, units: Array) -> lbfgs.Point:
    return lbfgs.Point(point.x / units, point.loss, point.gradient * units)


def shortfall(problem: Problem, raw: PyTree, here: Evaluation, wanted: Array | bool) -> Array:
    """How much lower L-BFGS soon takes the scaled loss; 0 unless `wanted`.

    A small gradient proves nothing where a value is in large units or a variance is far too small.
    """
    quiet = problem._replace(watch=lambda log: None)
    solution = minimize_lbfgs(quiet, raw, here, Log.empty(_CHECKING_STEPS, here.loss.dtype), wanted)
    return (here.loss - solution.loss) / problem.scale


def loss_noise(dtype: Any, loss: Array) -> Float[Array, ""]:
    """What round-off does to a scaled loss."""
    zero: Any = np.zeros((), dtype)
    return round_off(zero) * (1 + abs(loss))


class _OptaxLoop(NamedTuple):
    raw: PyTree  # the last values at which the filter worked
    loss: Array
    update: PyTree
    state: Any
    calm: Int[Array, ""]  # steps in a row that left the loss unchanged
    settled: Int[Array, ""]  # those of them that show it can fall no further
    halvings: Int[Array, ""]
    log: Log


def minimize_optax(
    problem: Problem, raw: PyTree, start: Evaluation, log: Log, optimizer: Any, batch: int | None
) -> Solution:
    """`batch` is the size of a minibatch, or None for all the data at every step."""
    objective, tolerance = problem.objective, problem.least_change(start.loss / problem.scale)
    key, count = objective.data.key, objective.data.count
    step = functools.partial(_step, optimizer, objective, problem.scale, tolerance)

    def tick(loop: _OptaxLoop) -> _OptaxLoop:
        chosen = None if batch is None else _minibatch(key, loop.log.steps, count, batch)
        loop = step(loop, objective.estimate(_trial(loop.raw, loop.update), chosen), chosen)
        problem.watch(on_host(loop.log))
        return loop

    def going(loop: _OptaxLoop) -> Array:
        settled, halvings, log = on_host((loop.settled, loop.halvings, loop.log))
        stopped = (settled >= _CALM_STEPS) | (halvings >= _HALVINGS)
        return ~stopped & log.has_room & start.status.ok

    still: Any = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), raw)
    zero: Any = np.zeros((), np.int32)
    state = optimizer.init(on_device(raw))
    loop = _OptaxLoop(raw, start.loss, still, state, zero, zero, zero, log)
    loop = repeat_while(going, tick, step(loop, start, None)._replace(log=log), problem.traced)
    raw, calm, log = on_host((loop.raw, loop.calm, loop.log))
    end, xp = objective.evaluate(raw), problem.xp
    # A rate that has decayed to nothing is calm too, so the gradient must agree.
    slope = xp.max(xp.abs(raveled(end.gradient)[0])) / problem.scale
    flat = (slope <= xp.where(calm >= _CALM_STEPS, _LEVEL, 1e-4)) & end.status.ok
    lowest = shortfall(problem, raw, end, flat) <= xp.maximum(_SHORTFALL, tolerance)
    return Solution(raw, end.loss, flat & lowest, log)


_trial = jax.jit(optax.apply_updates)


def holds(tree: PyTree, kind: type) -> bool:
    """Whether an optimiser's state has a part of this kind."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


@eqx.filter_jit
def _minibatch(key: PRNGKeyArray | None, step: Array, count: Any, size: int) -> Array:
    """Each epoch takes the sequences in a new order."""
    key = jax.random.key(0) if key is None else key
    epoch, place = jnp.divmod(step, count // size)
    order = jax.random.permutation(jax.random.fold_in(key, epoch), count)
    return jax.lax.dynamic_slice_in_dim(order, place * size, size)


@compiled
def _step(
    optimizer: Any,
    objective: Objective,
    scale: Array,
    tolerance: Array,
    loop: _OptaxLoop,
    evaluation: Evaluation,
    chosen: Array | None,
) -> _OptaxLoop:
    """Accept the pending update and find the next; or, if the filter failed there, halve it."""
    raw, loss = optax.apply_updates(loop.raw, loop.update), evaluation.loss
    gradient = jax.tree.map(lambda g: (g / scale).astype(g.dtype), evaluation.gradient)

    def value_fn(raw: PyTree) -> Array:
        return jnp.nan_to_num(objective.value(raw, chosen) / scale, nan=jnp.inf)

    extras = {"value": loss / scale, "grad": gradient, "value_fn": value_fn}
    if holds(loop.state, optax.contrib.HutchinsonState):
        extras["obj_fn"] = value_fn
    with noting(
        f"fit calls optimizer.update(gradient, state, params) with the keywords {list(extras)}. For "
        "an optimiser that needs more, write your own loop with kalmax.learn.partition."
    ):
        optimizer = optax.with_extra_args_support(optimizer)
        update, state = optimizer.update(gradient, loop.state, raw, **extras)
    calm = jnp.abs(loss - loop.loss) <= tolerance * scale
    # An optimiser that is gathering gradients, or warming up, is calm wherever it stands.
    moved = jnp.any(raveled(raw)[0] != raveled(loop.raw)[0])
    level = jnp.max(jnp.abs(raveled(gradient)[0])) <= jnp.where(moved, _LEVEL, tolerance**0.5)
    counts = jnp.where(calm, loop.calm + 1, 0), jnp.where(calm, loop.settled + level, 0)
    log = loop.log.record(loss, True)
    accepted = _OptaxLoop(raw, loss, update, state, *counts, 0 * loop.halvings, log)
    half = jax.tree.map(lambda u: u / 2, loop.update)
    halved = loop._replace(update=half, halvings=loop.halvings + 1)
    return tree_where(evaluation.status.ok, accepted, halved)
