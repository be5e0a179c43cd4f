"""Expectation maximisation for linear models.

By Fisher's identity, the gradient of the likelihood holds the smoothed moments of the noises: for a
noise used `N` times, the sum of `E[w w']` is `N Q + 2 Q (dL/dQ) Q`. So one gradient and one smoother
give the closed-form step, with gaps, gains and named sensors all accounted for.

Shumway and Stoffer (1982), "An approach to time series smoothing and forecasting using the EM algorithm",
Journal of Time Series Analysis 3(4).
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks.arrays import Numbers, check_count
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import AbstractBelief
from .._distributions.gaussian import Gaussian, gaussian, layout_of, stored_cov
from .._engine.forward import run_log_likelihood
from .._engine.progress import is_tracing, nan_allowed, progress_bar, repeat_while
from .._engine.run import Run
from .._failures.status import Status, raise_if_failed
from .._inference.sequences import Sequences, as_sequences
from .._jax.host import either, on_host
from .._jax.trees import cast, is_traced, replaced
from .._kalman.backward_pass import AbstractSmoother
from .._kalman.filters import KF
from .._kalman.rts import RTSSmoother
from .._kalman.smoother import with_safe_smoother
from .._linalg import gram, matmul, sandwich, symmetrise, whitener
from .._markers.markers import is_free, is_marker, partition, resolve
from .._model.dynamics import LinearDynamics
from .._model.joint import correlations_of
from .._model.model import (
    Model,
    Readings,
    has_adaptive_noise,
    require_model,
    sensor_label,
    sensors_of,
)
from .._model.sensors import LinearSensor
from .._model.values import Inputs
from .coordinates import Coordinates
from .descent import MAX_STEPS, Log, Problem, Solution, loss_noise, shortfall
from .fit import split_marked, warn_of_captured_markers
from .objective import Objective
from .result import Fit, as_fit
from .small import is_small

# Names for the prior and the dynamics among those of the sensors.
_PRIOR, _DYNAMICS = "<prior>", "<dynamics>"
# EM has not converged while the loss, for each element of the data, could fall by more than this.
_SHORTFALL = 1e-6


@nan_allowed()
def em(
    model: Model,
    ys: Readings,
    method: KF | None = None,
    *,
    max_steps: int = 500,
    tolerance: float = 1e-9,
    batch: bool = False,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Numbers = 0,
    progress: bool | None = None,
    throw: bool = True,
) -> Fit:
    """Learn a linear model's marked values by expectation maximisation.

    It learns constant noises, `F` and `H` marked with `learn.free`, and the prior. No step lowers the
    likelihood, but `fit` usually needs far fewer, and gives standard errors.

    EM moves a matrix or mean only as far as its noise allows, so it refuses one whose noise is singular.
    From a tiny noise it crawls, and `converged` is False unless the gradient leads no lower.

    Args:
        model: `LinearDynamics` and `LinearSensor`s with markers, Gaussian noises, and no gate or
            underweighting. A part whose noise is correlated with another's may have no marker.
        ys: One sequence or a batch, as in `fit`. Every sequence starts from the prior.
        method: A `KF` with no option but `form`.
        max_steps: As in `fit`.
        tolerance: As in `fit`.
        batch: True for a batch of sequences. Every step uses them all.
        times: As in `fit`.
        inputs: As in `fit`.
        t0: As in `filter`.
        k0: As in `filter`.
        progress: As in `fit`.
        throw: Whether a filter that fails at the start raises. A later failure ends the search.

    Returns:
        A `Fit`, whose `stderr` is None.

    Examples:
        The state is known to be 0, so one step finds the mean square of the readings.

        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, kx.learn.positive(1.0))
        >>> model = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), sensor)
        >>> fit = kx.em(model, [1.0, -1.0, 3.0, -3.0], max_steps=1)
        >>> print(f"{fit.model.sensor.noise:.2f}")
        5.00

    References:
        Shumway and Stoffer (1982), "An approach to time series smoothing and forecasting using the EM
        algorithm", Journal of Time Series Analysis 3(4).
    """
    require_model(model)
    max_steps = check_count(max_steps, "max_steps", least=0, most=MAX_STEPS)
    split_marked(model)
    warn_of_captured_markers(model)
    _check(model, method)
    if not isinstance(batch, bool | None):
        _refuse("takes batch=True for a batch of sequences, and draws no minibatches")
    data = as_sequences(model, ys, times, inputs, t0, k0, batched=bool(batch))
    run = data.first().run(model, method)
    data.warn_if_unread(model, method)
    run = replaced(run, model=eqx.filter_jit(cast)(model, run.dtype))
    raw, fixed = split_marked((run.model, run.method))
    coordinates, traced = Coordinates.of(run.model), is_tracing((run, data))
    small = not traced and data.count is None and is_small(run, len(coordinates.logarithms))
    objective = Objective(fixed, data, run.dtype, small=small)
    one: Any = np.ones((), run.dtype)
    count = objective.scale(one)
    problem = Problem(objective, coordinates, count, 1e-5 * _SHORTFALL, traced)
    xp = problem.xp

    def evaluate(raw: PyTree) -> tuple[PyTree, Array, Status]:
        model, loss, status = _step(replaced(run, model=eqx.combine(raw, fixed)[0]), data)
        return on_host((partition((model, run.method))[0], loss, status))

    def climb(state: _State, goal: Array | float) -> _State:
        """Step until the loss is calm, and no higher than `goal`."""

        def tick(state: _State) -> _State:
            following, loss, status = evaluate(state.following)
            calm = (state.loss - loss <= tolerance * count) & (loss <= goal)
            bar.update()
            log = state.log.record(loss, True)
            taken = _State(state.following, following, loss, log, calm, calm)
            return either(status.ok, taken, state._replace(stopped=xp.array(True)))

        return repeat_while(lambda s: ~s.stopped & s.log.has_room, tick, state, traced)

    def goal_from(state: _State) -> Array:
        """A short step may be a crawl, so the gradient must show that little is left to gain."""
        left = shortfall(problem, state.current, objective.evaluate(state.current), state.converged)
        noise = 100 * loss_noise(run.dtype, state.loss / count)
        return state.loss - count * (left - xp.maximum(xp.maximum(tolerance, _SHORTFALL), noise))

    following, loss, status = evaluate(raw)
    log = Log.empty(max_steps, run.dtype).record(loss, False)
    with progress_bar(False if traced else progress, None, "EM", "step") as bar:
        state = climb(_State(raw, following, loss, log, xp.array(False), ~status.ok), xp.inf)
        if traced or state.converged:
            goal = goal_from(state)
            early = state.converged & ~(state.loss <= goal)
            state = state._replace(converged=state.converged & ~early, stopped=~early)
            state = climb(state, goal)
    end = Solution(state.current, state.loss, state.converged, state.log)
    return raise_if_failed(as_fit(objective, end, status, None, traced), status, throw)


class _State(NamedTuple):
    current: Any
    following: Any
    loss: Array
    log: Log
    converged: Array
    stopped: Array


def _relations(model: Model) -> dict[str, Callable[[Any], tuple[Any, Any]]]:
    """Where a model keeps the matrix and the noise of each relation `z = matrix x + noise`.

    The prior is the relation whose `x` is the constant 1.
    """
    places: dict[str, Any] = {_DYNAMICS: lambda m: (m.dynamics.F, m.dynamics.noise)}
    if isinstance(model.prior, Gaussian):
        places[_PRIOR] = lambda m: (m.prior.mean, stored_cov(m.prior))
    for name in sensors_of(model):
        places[name] = lambda m, n=name: attrgetter("H", "noise")(sensors_of(m)[n])
    return places


def _refuse(what: str) -> NoReturn:
    raise ValueError(f"em {what}. Use kalmax.fit, which learns any model.")


def _count_markers(tree: Any) -> int:
    return sum(map(is_marker, jax.tree.leaves(tree, is_leaf=is_marker)))


def _check(model: Model, method: Any) -> None:
    prior, sensors = model.prior, sensors_of(model).values()
    if has_adaptive_noise(model):
        _refuse("needs Gaussian noises: under heavy tails the smoothed moments are not exact")
    linear = model.linear and all(isinstance(s, LinearSensor) for s in sensors)
    if not (linear and isinstance(model.dynamics, LinearDynamics)):
        _refuse("needs LinearDynamics and LinearSensor")
    if method is not None and (not isinstance(method, KF) or method != KF(form=method.form)):
        _refuse("needs the method KF, with no option but form")
    if any(s.gate or s.underweight for s in sensors):
        _refuse("does not support gates or underweighting, whose smoothed moments are not exact")
    tied = {_DYNAMICS if name is None else name for pair in correlations_of(model) for name in pair}
    layout = layout_of(prior) if isinstance(prior, Gaussian) else "matrix"
    if layout not in ("scalar", "diagonal", "matrix") and _count_markers(prior):
        _refuse("cannot learn a prior that is given by a factor")
    known, parts = 0, {_DYNAMICS: model.dynamics, **sensors_of(model)}
    for key, where in _relations(model).items():
        (matrix, noise), gain = where(model), None if key == _PRIOR else parts[key].noise_gain
        known += is_marker(matrix) + is_marker(noise)
        if key in tied and (is_marker(matrix) or is_marker(noise)):
            name = "the dynamics" if key == _DYNAMICS else sensor_label(model, key)
            _refuse(
                f"cannot learn {name}, whose noise is correlated with another: its closed-form step "
                "holds only for a noise that is independent of the rest"
            )
        constant = all(eqx.is_array(resolve(x)) for x in (matrix, noise))
        if is_marker(matrix) and (not is_free(matrix) or gain is not None or not constant):
            _refuse(
                "learns a matrix or mean only by learn.free, with a constant noise and no noise_gain"
            )
        if is_marker(noise) and (is_free(noise) or not eqx.is_array(noise.value)):
            _refuse("learns a noise only by learn.covariance, diagonal, positive or scale")
        if is_marker(matrix) and _is_singular(noise):
            if key == _PRIOR:
                _refuse("cannot move the prior's mean, because its covariance is zero or singular")
            name = "F" if key == _DYNAMICS else f"the H of {sensor_label(model, key)}"
            _refuse(f"cannot move {name}, because its noise is zero or singular")
    if known < _count_markers(model):
        _refuse(
            "learns only F, H, a Gaussian prior, and noises that are markers, not functions of them"
        )


def _is_singular(noise: Any) -> bool:
    """False for a traced noise, which is left to the check on convergence."""
    cov = resolve(noise)
    if is_traced(cov):
        return False
    cov = np.asarray(cov)
    variances = np.diag(cov) if cov.ndim == 2 else cov
    if not np.all(variances > 0) or cov.ndim < 2:
        return bool(np.any(variances == 0))
    correlations = cov / np.outer(np.sqrt(variances), np.sqrt(variances))
    return bool(np.linalg.eigvalsh(correlations)[0] <= 4 * len(cov) * np.finfo(cov.dtype).eps)


@with_safe_smoother
def _step(
    kind: type[AbstractSmoother], run: Run, data: Sequences
) -> tuple[tuple[Model, Array, Status], Any]:
    """The next model, and the loss and status of this one. `run` is that of the first sequence."""
    model, plain, relations = run.model, resolve(run.model), _relations(run.model)
    sizes, values = _noise_sizes(run.prepare()[0]), {}
    for key, where in relations.items():
        (matrix, noise), marked = where(plain), [is_marker(x) for x in where(model)]
        if any(marked):
            values[key] = matrix if marked[0] else None, _as_matrix(noise, sizes[key])
    if _PRIOR in values:
        plain = replaced(plain, prior=gaussian(plain.prior.mean, values[_PRIOR][1]))

    def log_likelihood(values: Any) -> tuple[Array, Status]:
        edited = plain
        for key, (matrix, Q) in values.items():
            matrix = relations[key](plain)[0] if matrix is None else matrix
            edited = eqx.tree_at(relations[key], edited, (matrix, Q))
        each, status = data.map(lambda one: run_log_likelihood(one.run(edited, run.method)))
        return jnp.sum(each), data.first_failure(status)

    uses, safe = data.map(lambda one: _smoothed_moments(kind, one.run(model, run.method, True)))
    if data.count is not None:
        uses = jax.tree.map(lambda x: jnp.sum(x, axis=0), uses)
        safe = jnp.all(safe) if kind is RTSSmoother else True
    (value, status), slopes = jax.value_and_grad(log_likelihood, has_aux=True)(values)
    for key, (A, Q) in values.items():
        (A_slope, Q_slope), (count, moment) = slopes[key], uses[key]
        matrix, noise = relations[key](model)
        scatter = count * Q + 2 * sandwich(Q, symmetrise(Q_slope))
        if is_marker(matrix):
            W = whitener(moment)
            change = matmul(matmul(Q, A_slope.reshape(len(Q), -1)), W.T)
            scatter -= gram(change)
            matrix = matrix.nearest(A + matmul(change, W).reshape(A.shape))
        if is_marker(noise):
            noise = noise.nearest(jnp.where(count > 0, scatter / jnp.maximum(count, 1), Q))
        model = eqx.tree_at(relations[key], model, (matrix, noise))
    return (model, -value, status), safe


def _as_matrix(cov: Array, size: int) -> Array:
    return cov if cov.ndim == 2 else jnp.diag(jnp.broadcast_to(cov, (size,)))


def _noise_sizes(run: Run) -> dict[str, int]:
    row, x = run.first_row(), run.model.prior.mean
    functions: dict[str, Any] = {_DYNAMICS: row.dynamics(x), **row.sensors(x)}
    return {_PRIOR: len(x)} | {key: f.law.source_size for key, f in functions.items()}


def _smoothed_moments(kind: type[AbstractSmoother], run: Run) -> tuple[Any, Any]:
    """How often each relation is used, and the sum of `E[x x']` over those uses."""
    run, status = run.prepare()
    smoother = kind(run)
    smoothed, steps = smoother.both_passes(status)
    before, at = smoothed.linearization_points()

    def summed(beliefs: AbstractBelief, rows: Array) -> tuple[Array, Array]:
        moments = beliefs.cov + beliefs.mean[:, :, None] * beliefs.mean[:, None, :]
        total = jnp.sum(jnp.where(rows[:, None, None], moments, 0), axis=0)
        return jnp.sum(rows, dtype=run.dtype), total

    length = run.timeline.length
    moved: Any = jax.vmap(lambda *row: run.at(*row).moved)(jnp.arange(length), run.columns())
    one = jnp.ones((), run.dtype)
    uses = {_DYNAMICS: summed(before, moved), _PRIOR: (one, one.reshape(1, 1))}
    uses |= {name: summed(at, ~jnp.isnan(y).all(axis=1)) for name, y in run.ys.items()}
    return uses, smoother.is_safe(smoothed, steps)
