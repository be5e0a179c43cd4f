"""Learning a model's marked values by gradient."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._checks.arrays import Numbers, check_count, check_type
from .._data.stamps import Time
from .._data.times import TimesLike
from .._engine.devices import as_mesh
from .._engine.method import AbstractMethod
from .._engine.progress import is_tracing, nan_allowed, progress_bar
from .._failures.status import Status, raise_if_failed
from .._inference.sequences import Sequences, as_sequences
from .._jax.closures import captured
from .._jax.host import either, on_host
from .._jax.trees import replaced
from .._long_run.wild import wild_doubts
from .._long_run.windows import Labels
from .._markers.markers import is_marker, partition, resolve
from .._model.model import Model, Readings, has_gates, require_model
from .._model.values import Inputs, as_function
from .._particle.bootstrap import ParticleFilter
from .._sde.integrator import is_forward_only
from . import long_run, uncertainty
from .coordinates import Coordinates
from .descent import MAX_STEPS, Log, Problem, Solution, holds, minimize_lbfgs, minimize_optax
from .gating import minimize_gated
from .losses import DENSITIES, check_loss
from .objective import Objective
from .result import Fit, as_fit, explain_start
from .small import is_small
from .unbounded import is_unbounded

_CAPTURED = (
    "A function in the model closes over a learn marker, where it cannot be learned. Write a function "
    "that builds the model from plain values, and give fit the markers as params=."
)


@nan_allowed()
def fit(
    model: Model | Callable[[PyTree], Model],
    ys: Readings,
    method: AbstractMethod | None = None,
    *,
    params: PyTree = None,
    loss: str | Callable[..., ArrayLike] = "likelihood",
    truth: Numbers | None = None,
    smoothed: bool = False,
    weights: Numbers | Mapping[str, float] | None = None,
    window: Numbers | None = None,
    sources: Labels | Mapping[str, Labels] | None = None,
    groups: Labels | Mapping[str, Labels] | None = None,
    log_prior: Callable[[PyTree], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    max_steps: int = 500,
    tolerance: float = 1e-11,
    batch: int | bool | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Numbers = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Fit:
    """Learn the values marked with `kalmax.learn`, by gradient.

    The likelihood rewards predicting the next reading. Real errors last for many readings, so it
    tunes a filter to follow them. `loss="long_run"` tests the likelihood's values for that fault,
    and keeps them if they pass. If not, it fits the means of the residuals over long windows. The
    model that it gives is for the full-rate log, and each noise is a long-run variance. A value of
    which the means say little stays near the likelihood's. It needs a Gaussian method, and runs on
    the host, so call it outside `jit`.

    Args:
        model: A model with markers; or, with `params`, a function that builds a model from them.
        ys: One sequence, or a batch: an array `(sequences, T, m)` padded with NaN or, with `batch`,
            a list of sequences. `truth` follows it; `times` and `inputs` follow it or are shared.
        method: As in `filter`. It may hold markers too.
        params: A pytree with markers, whose plain values `model` is called with. Use it to tie values.
            The model that is built may hold no marker of its own.
        loss: `"likelihood"`; `"long_run"`, for real logs; `"squared_error"` of the filtered means
            against `truth`; `"truth_density"`, minus the log density of `truth` under the filtered
            beliefs; or a function `(filter_result, truth)` that gives one sequence's loss. It sees
            every row of an array, padding included, so it cannot take a list of unequal lengths.
        truth: The true states, with NaN for gaps.
        smoothed: Whether the loss is on the smoothed beliefs, and a function's on `smooth`'s result.
            It needs a Gaussian method.
        weights: What `"squared_error"` multiplies each square by: one for each element of the
            covariance, a dict of them by name with 0 for the rest, or an array that follows `truth`
            and broadcasts to its rows and those elements.
        window: For `"long_run"`: the time to average over, several times as long as errors last.
            By default it is the duration over the square root of the number of readings, of the
            slowest sensor that fails the long-run test. If it is given, there is no test.
        sources: For `"long_run"`: a label for each row, such as the landmark that it saw, as in
            `inflate`. Each source's residuals are then also averaged on their own.
        groups: For `"long_run"`: a label for each element of a reading, as in `inflate`. Give one
            label to elements that share a marked noise, such as the ranges to many landmarks.
        log_prior: The log prior density, as a function of the model, or `params`, in plain values.
        optimizer: Any optax optimiser. The default is L-BFGS, or Adam for minibatches.
        max_steps: The most steps to take, up to 10 million. Running out is no failure: `converged`
            is then False.
        tolerance: The change in the loss, for each element of the data, that counts as none.
        batch: True for a batch of sequences, or the number of them to draw for each step.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        key: For a random method, which keeps it throughout, and for drawing minibatches.
        missing: As in `filter`.
        mesh: Devices to share a batch's sequences among, on one host or many.
        progress: Whether to show a progress bar; by default only on a terminal or in a notebook.
        throw: Whether a filter that fails at the start raises. Later failures only shorten a step.

    Returns:
        A `Fit`, with the tuned `model`, the learned `params` and their `stderr`. Check `converged`.
        Under `jax.vmap`, each member has its own.

    Examples:
        The state is known to be 0, so the likeliest noise is the mean square of the readings.

        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, kx.learn.positive(1.0))
        >>> model = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), sensor)
        >>> fit = kx.fit(model, [1.0, -1.0, 3.0, -3.0])
        >>> print(f"{fit.params.sensor.noise:.1f} +- {fit.stderr.sensor.noise:.0f}")
        5.0 +- 4

        A sensor that holds each error for ten readings is about that many times worse than it seems:

        >>> import numpy as np
        >>> ys = np.repeat(np.random.default_rng(0).normal(size=1000), 10)
        >>> for loss in "likelihood", "long_run":
        ...     print(f"{kx.fit(model, ys, loss=loss).params.sensor.noise:.0f}")
        1
        10

    References:
        Durbin and Koopman (2012), Time Series Analysis by State Space Methods, 2nd edition, Oxford
        University Press, chapter 7.

        Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization",
        Mathematical Programming 45.
    """
    check_loss(loss, truth, weights, smoothed, method)
    options = long_run.options_for(loss, window, sources, groups)
    loss = loss if options is None else "likelihood"  # The long-run fit goes on from that one.
    max_steps = check_count(max_steps, "max_steps", least=0, most=MAX_STEPS)
    build = None if params is None else as_function(model, "With params, model", "params")
    tree = model if build is None else params
    if build is None:
        require_model(model)
    raw, fixed = split_marked((tree, method))
    warn_of_captured_markers((tree, method))
    start = resolve(tree)
    if build is not None:
        start = build(start)
        require_model(start, "The result of the function given as model")
        _refuse_markers(build, "The function given as model")
        _refuse_markers(start, "The model built from params")
        warn_of_captured_markers(start)
    gaps, clock = bool(missing) or has_gates(start), (times, inputs, t0, k0)
    data = as_sequences(start, ys, *clock, key, gaps, truth, bool(batch), callable(loss), weights)
    run = data.first().run(start, method)
    data.warn_if_unread(start, method)
    if mesh is not None and data.count is None:
        raise ValueError("mesh shares out a batch of sequences, but ys is one sequence.")
    settings = as_mesh(mesh), is_forward_only((start, method)), bool(smoothed)
    objective = Objective(fixed, data, run.dtype, build, loss, log_prior, *settings)
    coordinates = Coordinates.of((tree, method))
    minimize = _minimizer(optimizer, raw, batch, data, max_steps)
    raw, traced = on_host(raw), is_tracing((objective, raw))
    if loss == "likelihood" and build is None and data.count is None and not traced:
        objective = replaced(objective, small=is_small(run, len(coordinates.logarithms)))
    if options is not None:
        long_run.check_problem(objective, raw, options, traced)

    with progress_bar(False if traced else progress, None, "Fitting", "step") as bar:

        def watch(log: Log) -> None:
            if not bar.disable:
                bar.set_postfix(loss=f"{log.history[log.steps]:.8g}", refresh=False)
                bar.update(int(log.steps) - bar.n)

        def descend(
            objective: Objective, raw: PyTree, log: Log, tolerance: float = tolerance
        ) -> tuple[Solution, Status]:
            first = objective.evaluate(raw)
            log = either(log.steps == 0, log.record(first.loss, False), log)
            scale = objective.scale(first.loss)
            problem = Problem(objective, coordinates, scale, tolerance, traced, watch)
            return minimize(problem, raw, first, log), first.status

        log = Log.empty(max_steps, run.dtype)
        if has_gates(start):
            end, status, objective = minimize_gated(descend, objective, raw, log)
        else:
            end, status = descend(objective, raw, log)
        choice = None
        if options is not None and status.ok:
            problem = Problem(objective, coordinates, objective.scale(end.loss), tolerance, traced)
            objective, end, status, choice = long_run.fit_long_run(descend, problem, end, options)

    if throw and not traced and not status.ok:
        explain_start(objective, end.raw, status)
    problem = Problem(objective, coordinates, objective.scale(end.loss), tolerance, traced)
    stderr, converged, unbounded = None, end.converged & status.ok, False
    if objective.loss in DENSITIES and (traced or converged):
        unbounded = is_unbounded(problem, end.raw, end.loss)
        converged = converged & ~unbounded
    bounds = None
    curved = loss == "likelihood" and not isinstance(method, ParticleFilter)
    few = len(coordinates.logarithms) <= uncertainty.MAX_VALUES
    if curved and few and (traced or status.ok):
        found = uncertainty.standard_errors(problem, end.raw, unbounded)
        if not traced and unbounded and found.held.any() and minimize is minimize_lbfgs:
            # Round-off stopped one variance, and with it the search. The other values go on alone.
            first = objective.evaluate(found.raw)
            again = minimize_lbfgs(problem, found.raw, first, end.log, held=found.held)
            if np.isfinite(again.loss):
                end = again
                found = uncertainty.standard_errors(problem, end.raw, unbounded)
        stderr = found.stderr
        bounds = found.bounds
        converged = converged & ~found.stalled
    end = end._replace(converged=converged)
    result = as_fit(objective, end, status, stderr, traced, start, choice, bounds)
    if choice is not None and np.any(choice.wild):
        warnings.warn(" ".join(["fit:", *wild_doubts(start, choice.wild)]), stacklevel=3)
    return raise_if_failed(result, status, throw)


def split_marked(tree: PyTree) -> tuple[PyTree, PyTree]:
    raw, fixed = partition(tree)
    if not jax.tree.leaves(raw):
        if captured(tree, is_marker):
            raise ValueError(f"Nothing is marked to learn. {_CAPTURED}")
        raise ValueError(
            "Nothing is marked to learn. Wrap a starting value in a marker, as in "
            "noise=kalmax.learn.diagonal(q)."
        )
    return raw, fixed


def warn_of_captured_markers(tree: PyTree) -> None:
    if captured(tree, is_marker):
        warnings.warn(_CAPTURED, stacklevel=3)


def _refuse_markers(tree: PyTree, name: str) -> None:
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_marker):
        if is_marker(node):
            where = jax.tree_util.keystr(path, simple=True, separator=".")
            raise ValueError(
                f"{name} holds a marker{f' at {where}' if where else ''}, which would not be "
                "learned. Move it into params, or give its plain value."
            )


def _minimizer(optimizer: Any, raw: PyTree, batch: Any, data: Sequences, max_steps: int) -> Any:
    """`minimize_lbfgs`, or `minimize_optax` with its optimiser and minibatches chosen."""
    size = None if isinstance(batch, bool | None) else check_count(batch, "batch")
    size = None if size is None or size >= (data.count or 0) else size
    if optimizer is None and size is None:
        return minimize_lbfgs
    optimizer = _adam(max_steps) if optimizer is None else optimizer
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    check_type(optimizer, optax.GradientTransformation, "optimizer", "one such as optax.adam(0.1)")
    if holds(jax.eval_shape(optimizer.init, raw), optax.LookaheadState):
        raise ValueError(
            "optax.lookahead keeps two copies of the values, and fit has one. Give fit the optimiser "
            "inside it, or write your own loop with kalmax.learn.partition."
        )
    return functools.partial(minimize_optax, optimizer=optimizer, batch=size)


@functools.cache
def _adam(max_steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.1, max(max_steps, 1)), b2=0.95)
