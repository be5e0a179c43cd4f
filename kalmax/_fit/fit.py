"""Learning a model's marked values by gradient."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.arrays import as_key, as_numbers, check_count, check_type
from .._base.markers import is_marker, partition, resolve
from .._base.status import raise_if_failed
from .._engine.devices import as_mesh
from .._engine.method import AbstractMethod, tidied
from .._engine.progress import is_tracing, nan_allowed, progress_bar, repeat_while
from .._jax.trees import replaced
from .._model.model import Model, check_model, has_gates
from .._model.values import as_function
from .._particle.bootstrap import ParticleFilter
from .._sde.integrator import is_forward_only
from . import uncertainty
from .coordinates import Coordinates
from .descent import MAX_STEPS, Log, Reached, Settings, by_lbfgs, by_optax, holds
from .diagnosis import explain_start
from .gating import gated_readings
from .losses import check_loss
from .objective import Objective
from .result import Fit
from .sequences import Sequences, as_sequences, first_sequence
from .unbounded import is_unbounded

_GATING_ROUNDS = 10
_DENSITIES = "likelihood", "truth_density"


@nan_allowed
def fit(
    model: Model | Callable[[PyTree], Model],
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    params: PyTree = None,
    loss: str | Callable[..., Array] = "likelihood",
    truth: Any = None,
    log_prior: Callable[[PyTree], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    tolerance: float = 1e-11,
    batch: int | bool | None = None,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Fit:
    """Learn the values marked with `kalmax.learn`. Other arguments are `filter`'s.

    Args:
        model: A model with markers; or, with `params`, a function that builds a model from them.
        ys: One sequence, or a batch: an array `(sequences, T, m)` padded with NaN or, with `batch`,
            a list of sequences. `truth` follows it; `times` and `inputs` follow it or are shared.
        params: A pytree with markers, whose plain values `model` is called with. Use it to tie values.
            The model that is built may hold no marker of its own.
        loss: `"likelihood"`; `"squared_error"` of the filtered means against `truth`;
            `"truth_density"`, minus the log density of `truth` under the filtered beliefs; or a
            function `(filter_result, truth)` that gives one sequence's loss. It sees every row of
            an array, padding included, so it cannot take a list of unequal lengths.
        truth: The true states, with NaN for gaps.
        log_prior: The log prior density, as a function of the model, or `params`, in plain values.
        optimizer: Any optax optimiser. The default is L-BFGS, or Adam for minibatches.
        max_steps: The most steps to take, up to 10 million. Running out is no failure: `converged`
            is then False.
        tolerance: The change in the loss, for each element of the data, that counts as none.
        batch: True for a batch of sequences, or the number of them to draw for each step.
        key: For a random method, which keeps it throughout, and for drawing minibatches.
        mesh: Devices to share a batch's sequences among, on one host or many.
        progress: Whether to show a progress bar; by default only on a terminal or in a notebook.
        throw: Whether a filter that fails at the start raises. Later failures only shorten a step.
    """
    check_loss(loss, truth)
    max_steps = check_count(max_steps, "max_steps", least=0, most=MAX_STEPS)
    build, tree = (
        (None, model)
        if params is None
        else (as_function(model, "With params, model", "params"), params)
    )
    if build is None:
        check_model(model)
    raw, fixed = split_marked((tree, method))
    start = resolve(tree) if build is None else build(resolve(tree))
    check_model(start, "The result of the function given as model")
    if build is not None:
        _refuse_markers(build, "The function given as model")
        _refuse_markers(start, "The model built from params")
    key = None if key is None else as_key(key)
    rest = {"key": key, "k0": as_numbers(k0, "k0"), "gaps": bool(missing) or has_gates(start)}
    data = as_sequences(start, ys, truth, times, inputs, t0, bool(batch), callable(loss), **rest)
    dtype = first_sequence(data).run(start, method).dtype
    if mesh is not None and data.count is None:
        raise ValueError("mesh shares out a batch of sequences, but ys is one sequence.")
    forward = is_forward_only((start, method))
    objective = Objective(fixed, build, data, loss, log_prior, as_mesh(mesh), dtype, forward)
    coordinates = Coordinates.of((tree, method))
    descend = _descent(optimizer, raw, batch, data, max_steps, key)

    traced = is_tracing((objective, raw))
    with progress_bar(False if traced else progress, None, "Fitting", "step") as bar:

        def watch(log: Log) -> None:
            if not bar.disable:
                bar.set_postfix(loss=f"{log.history[log.steps]:.8g}", refresh=False)
                bar.update(int(log.steps) - bar.n)

        settings = Settings(objective, coordinates, jnp.ones((), dtype), tolerance, traced, watch)
        reached, objective, status = _minimise(settings, raw, descend, max_steps, has_gates(start))

    if throw and not traced and not status.ok:
        explain_start(objective, raw, status)
    settings = settings._replace(objective=objective, scale=_scale(objective, reached.loss))
    stderr, converged, unbounded = None, reached.converged & status.ok, False
    if loss in _DENSITIES and (traced or converged):
        unbounded = is_unbounded(settings, reached.raw, reached.loss)
        converged &= ~unbounded
    curved = loss == "likelihood" and not isinstance(method, ParticleFilter)
    few = len(coordinates.logarithms) <= uncertainty.MAX_VALUES
    if curved and few and (traced or status.ok):
        stderr, stalled = uncertainty.standard_errors(settings, reached.raw)
        stderr = jax.tree.map(lambda error: jnp.where(unbounded, jnp.inf, error), stderr)
        converged &= ~stalled
    _, tuned, method = objective.parts(reached.raw)
    method = None if method is None else tidied(method)
    learned = uncertainty.marked_values(eqx.combine(reached.raw, fixed)[0])
    history, steps = reached.log
    history = history if traced else history[: steps + 1]
    ending = reached.loss, history, steps, converged
    result = Fit(status, tuned, method, learned, stderr, *ending, bool(jax.tree.leaves(raw[1])))
    return raise_if_failed(result, status, throw)


def split_marked(tree: PyTree) -> tuple[PyTree, PyTree]:
    raw, fixed = partition(tree)
    if not jax.tree.leaves(raw):
        raise ValueError(
            "Nothing is marked to learn. Wrap a starting value in a marker, as in "
            "noise=kalmax.learn.diagonal(q)."
        )
    return raw, fixed


def _refuse_markers(tree: PyTree, name: str) -> None:
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_marker):
        if is_marker(node):
            where = jax.tree_util.keystr(path, simple=True, separator=".")
            raise ValueError(
                f"{name} holds a marker{f' at {where}' if where else ''}, which would not be "
                "learned. Move it into params, or give its plain value."
            )


def _descent(
    optimizer: Any, raw: PyTree, batch: Any, data: Sequences, max_steps: int, key: Any
) -> Callable[..., Reached]:
    size = None if isinstance(batch, bool | None) else check_count(batch, "batch")
    size = None if size is None or size >= (data.count or 0) else size
    if optimizer is None and size is None:
        return by_lbfgs
    optimizer = _adam(max_steps) if optimizer is None else optimizer
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    check_type(optimizer, optax.GradientTransformation, "optimizer", "one such as optax.adam(0.1)")
    if holds(jax.eval_shape(optimizer.init, raw), optax.LookaheadState):
        raise ValueError(
            "optax.lookahead keeps two copies of the values, and fit has one. Give fit the optimiser "
            "inside it, or write your own loop with kalmax.learn.partition."
        )
    key = jax.random.key(0) if key is None else key
    return functools.partial(by_optax, optimizer=optimizer, batch=size, key=key)


@functools.cache
def _adam(max_steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.1, max(max_steps, 1)), b2=0.95)


def _minimise(
    settings: Settings, raw: PyTree, descend: Callable[..., Reached], max_steps: int, gated: bool
) -> tuple[Reached, Objective, Any]:
    """Descend; with gates, decide them again and descend again, until the decisions settle."""
    whole = settings.objective

    def given(ys: dict[str, Array]) -> Objective:
        return replaced(whole, data=replaced(whole.data, ys=ys))

    def descend_on(ys: dict[str, Array], raw: PyTree, log: Log) -> tuple[Reached, Any]:
        objective = given(ys)
        start = objective.evaluate(raw)
        log = Log(
            jnp.where(log.steps == 0, log.noting(start.loss, False).history, log.history), log.steps
        )
        own = settings._replace(objective=objective, scale=_scale(objective, start.loss))
        return descend(own, raw, start, log), start.status

    ys = gated_readings(whole, raw) if gated else whole.data.ys
    reached, status = descend_on(ys, raw, Log.empty(max_steps, whole.dtype))
    if not gated:
        return reached, whole, status

    def again(state: tuple[Reached, Any, Any, Array]) -> tuple[Reached, Any, Any, Array]:
        last, _, ys, rounds = state
        reached = descend_on(ys, last.raw, last.log)[0]
        return reached, ys, gated_readings(whole, reached.raw), rounds + 1

    def unsettled(state: tuple[Reached, Any, Any, Array]) -> Array:
        reached, used, wanted, rounds = state
        changed = jnp.array([jnp.any(jnp.isnan(used[n]) != jnp.isnan(wanted[n])) for n in used])
        return changed.any() & (rounds < _GATING_ROUNDS) & reached.log.has_room & status.ok

    state = reached, ys, gated_readings(whole, reached.raw), jnp.ones((), jnp.int32)
    reached, ys, _, _ = repeat_while(unsettled, again, state, settings.traced)
    return reached, given(ys), status


def _scale(objective: Objective, loss: Array) -> Array:
    """A log density grows with the number of elements; any other loss has units of its own."""
    if objective.loss not in _DENSITIES:
        return jnp.where(jnp.abs(loss) > 0, jnp.abs(loss), 1)
    data = objective.data.ys if objective.loss == "likelihood" else objective.data.truth
    count = sum(jnp.sum(~jnp.isnan(x)) for x in jax.tree.leaves(data))
    return jnp.maximum(count, 1).astype(loss.dtype)
