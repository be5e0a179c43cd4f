"""Expectation maximisation for linear models.

By Fisher's identity, the gradient of the likelihood holds the smoothed moments of the noises: for a
noise used `N` times, the sum of `E[w w']` is `N Q + 2 Q (dL/dQ) Q`. So one gradient and one smoother
give the closed-form step, with gaps, gains and named sensors all accounted for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import as_numbers, check_count
from .._base.markers import is_free, is_marker, resolve
from .._base.status import Status, raise_if_failed
from .._distributions.gaussian import Gaussian, layout_of, stored_cov
from .._engine.forward import run_log_likelihood
from .._engine.progress import is_tracing, progress_bar, repeat_while
from .._engine.run import Run
from .._inference.arguments import run_over
from .._jax.trees import cast, is_traced, replaced, tree_where
from .._kalman.backward_pass import AbstractSmoother
from .._kalman.filters import KF
from .._kalman.smoother import with_safe_smoother
from .._linalg import gram, matmul, sandwich, symmetrise, whitener
from .._model.dynamics import LinearDynamics, dynamics_function
from .._model.model import (
    Model,
    check_model,
    sensor_functions,
    sensor_label,
    sensors_of,
    state_space,
)
from .._model.sensors import LinearSensor
from .coordinates import Coordinates
from .descent import MAX_STEPS, Log, Settings, loss_noise, shortfall
from .fit import split_marked
from .objective import Objective
from .result import Fit
from .sequences import as_sequences
from .uncertainty import marked_values

# Names for the prior and the dynamics among those of the sensors.
_START, _MOVE = "<prior>", "<dynamics>"
# EM has not converged while the loss, for each element of the data, could fall by more than this.
_SHORTFALL = 1e-6


def em(
    model: Model,
    ys: Any,
    method: KF | None = None,
    *,
    max_steps: int = 500,
    tolerance: float = 1e-9,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    progress: bool | None = None,
    throw: bool = True,
) -> Fit:
    """Learn a linear model's marked values by expectation maximisation. Arguments are `fit`'s.

    From one sequence, it learns constant noises, `F` and `H` marked with `learn.free`, and the prior. No
    step lowers the likelihood, but `fit` usually needs far fewer, takes a batch, and gives standard errors.

    EM moves a matrix or mean only as far as its noise allows, so it refuses one whose noise is singular.
    From a tiny noise it crawls, and `converged` is False unless the gradient leads no lower.
    """
    check_model(model)
    max_steps = check_count(max_steps, "max_steps", least=0, most=MAX_STEPS)
    split_marked(model)
    _check(model, method)
    run = run_over(model, ys, method, times, inputs, t0, k0)
    run = replaced(run, model=eqx.filter_jit(cast)(model, run.dtype))
    count = sum(jnp.sum(~jnp.isnan(y)) for y in run.ys.values())
    traced = is_tracing(run)
    arrays, static = eqx.partition(run.model, eqx.is_array)

    def evaluate(arrays: Any) -> tuple[Any, Array, Status]:
        model, loss, status = _step(replaced(run, model=eqx.combine(arrays, static)))
        return eqx.filter(model, eqx.is_array), loss, status

    def climb(state: _State, goal: Array | float) -> _State:
        """Step until the loss is calm, and no higher than `goal`."""
        return repeat_while(
            lambda s: ~s.stopped & s.log.has_room, lambda s: tick(s, goal), state, traced
        )

    def goal_from(state: _State) -> Array:
        """A short step may be a crawl, so the gradient must show that little is left to gain."""
        current = eqx.combine(state.current, static)
        raw, fixed = split_marked((current, run.method))
        rest = {"key": None, "k0": as_numbers(k0, "k0"), "gaps": True}
        data = as_sequences(model, ys, None, times, inputs, t0, False, False, **rest)
        objective = Objective(fixed, None, data, "likelihood", None, None, run.dtype)
        scale = jnp.maximum(count, 1).astype(run.dtype)
        settings = Settings(objective, Coordinates.of(current), scale, 1e-5 * _SHORTFALL, traced)
        left = shortfall(settings, raw, objective.evaluate(raw), state.converged)
        noise = 100 * loss_noise(run.dtype, state.loss / scale)
        return state.loss - scale * (left - jnp.maximum(jnp.maximum(tolerance, _SHORTFALL), noise))

    def tick(state: _State, goal: Array | float) -> _State:
        following, loss, status = evaluate(state.following)
        calm = (state.loss - loss <= tolerance * count) & (loss <= goal)
        bar.update()
        taken = _State(state.following, following, loss, state.log.noting(loss, True), calm, calm)
        return tree_where(status.ok, taken, state._replace(stopped=jnp.array(True)))

    following, loss, status = evaluate(arrays)
    log = Log.empty(max_steps, run.dtype).noting(loss, False)
    with progress_bar(False if traced else progress, None, "EM", "step") as bar:
        state = _State(arrays, following, loss, log, jnp.array(False), ~status.ok)
        state = climb(state, jnp.inf)
        if traced or state.converged:
            goal = goal_from(state)
            early = state.converged & ~(state.loss <= goal)
            state = state._replace(converged=state.converged & ~early, stopped=~early)
            state = climb(state, goal)
    tuned, (history, steps) = eqx.combine(state.current, static), state.log
    history = history if traced else history[: steps + 1]
    learned = resolve(tuned), run.method, marked_values(tuned), None
    return raise_if_failed(
        Fit(status, *learned, state.loss, history, steps, state.converged), status, throw
    )


class _State(NamedTuple):
    current: Any
    following: Any
    loss: Array
    log: Log
    converged: Array
    stopped: Array


class _Link(NamedTuple):
    """Where a model keeps one relation `z = matrix x + noise`."""

    matrix: Callable[[Any], Any]
    noise: Callable[[Any], Any]
    gain: Any


def _links(model: Model) -> dict[str, _Link]:
    """The prior is the relation whose `x` is the constant 1."""
    links: dict[str, _Link] = {
        _MOVE: _Link(lambda m: m.dynamics.F, lambda m: m.dynamics.noise, model.dynamics.noise_gain)
    }
    if isinstance(model.prior, Gaussian):
        links[_START] = _Link(lambda m: m.prior.mean, lambda m: stored_cov(m.prior), None)
    for name, sensor in sensors_of(model).items():
        links[name] = _Link(
            lambda m, n=name: sensors_of(m)[n].H,
            lambda m, n=name: sensors_of(m)[n].noise,
            sensor.noise_gain,
        )
    return links


def _check(model: Model, method: Any) -> None:
    def refuse(what: str) -> None:
        raise ValueError(f"em {what}. Use kalmax.fit, which learns any model.")

    sensors = sensors_of(model).values()
    plain = isinstance(model.dynamics, LinearDynamics) and all(
        isinstance(s, LinearSensor) for s in sensors
    )
    if not (plain and model.linear):
        refuse("needs LinearDynamics and LinearSensor")
    if method is not None and (not isinstance(method, KF) or method != KF(form=method.form)):
        refuse("needs the method KF, with no option but form")
    if model.cross_cov is not None or any(s.gate or s.underweight for s in sensors):
        refuse("does not support cross_cov, gates or underweighting")
    known = 0
    for key, link in _links(model).items():
        matrix, noise = link.matrix(model), link.noise(model)
        known += is_marker(matrix) + is_marker(noise)
        constant = all(eqx.is_array(resolve(x)) for x in (matrix, noise))
        if is_marker(matrix) and (not is_free(matrix) or link.gain is not None or not constant):
            refuse(
                "learns a matrix or mean only by learn.free, with a constant noise and no noise_gain"
            )
        if is_marker(noise) and (is_free(noise) or not eqx.is_array(noise.value)):
            refuse("learns a noise only by learn.covariance, diagonal, positive or scale")
        if is_marker(matrix) and key != _START and _is_singular(noise):
            name = "F" if key == _MOVE else f"the H of {sensor_label(model, key)}"
            refuse(f"cannot move {name}, because its noise is zero or singular")
    factored = isinstance(model.prior, Gaussian) and layout_of(model.prior) not in (
        "scalar",
        "diagonal",
        "matrix",
    )
    if known < sum(map(is_marker, jax.tree.leaves(model, is_leaf=is_marker))):
        refuse(
            "learns only F, H, a Gaussian prior, and noises that are markers, not functions of them"
        )
    if factored and any(map(is_marker, jax.tree.leaves(model.prior, is_leaf=is_marker))):
        refuse("cannot learn a prior that is given by a factor")
    prior = model.prior
    if isinstance(prior, Gaussian) and is_marker(prior.mean) and _is_singular(stored_cov(prior)):
        refuse("cannot move the prior's mean, because its covariance is zero or singular")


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
def _step(kind: type[AbstractSmoother], run: Run) -> tuple[tuple[Model, Array, Status], Any]:
    """The next model, and the loss and status of this one."""
    model, links = run.model, _links(run.model)
    links = {
        k: v for k, v in links.items() if is_marker(v.matrix(model)) or is_marker(v.noise(model))
    }
    plain, sizes = resolve(model), _noise_sizes(run)
    values = {}
    for key, link in links.items():
        matrix = link.matrix(plain) if is_marker(link.matrix(model)) else None
        values[key] = matrix, _as_matrix(link.noise(plain), sizes[key])

    def log_likelihood(values: Any) -> tuple[Array, Status]:
        edited = (
            plain
            if _START not in links
            else replaced(plain, prior=replaced(plain.prior, _layout="matrix"))
        )
        for key, (matrix, noise) in values.items():
            edited = eqx.tree_at(links[key].noise, edited, noise)
            edited = edited if matrix is None else eqx.tree_at(links[key].matrix, edited, matrix)
        return run_log_likelihood(replaced(run, model=edited))

    (value, status), slopes = jax.value_and_grad(log_likelihood, has_aux=True)(values)
    uses, safe = _uses(kind, run)
    for key, link in links.items():
        (matrix, Q), (matrix_slope, noise_slope), (count, moment) = (
            values[key],
            slopes[key],
            uses[key],
        )
        scatter = count * Q + 2 * sandwich(Q, symmetrise(noise_slope))
        if matrix is not None:
            W = whitener(moment)
            change = matmul(matmul(Q, matrix_slope.reshape(len(Q), -1)), W.T)
            scatter -= gram(change)
            moved = matrix + matmul(change, W).reshape(matrix.shape)
            model = eqx.tree_at(link.matrix, model, link.matrix(model).nearest(moved))
        if is_marker(marker := link.noise(model)):
            mean = jnp.where(count > 0, scatter / jnp.maximum(count, 1), Q)
            model = eqx.tree_at(link.noise, model, marker.nearest(mean))
    return (model, -value, status), safe


def _as_matrix(cov: Array, size: int) -> Array:
    return cov if cov.ndim == 2 else jnp.diag(jnp.broadcast_to(cov, (size,)))


def _noise_sizes(run: Run) -> dict[str, int]:
    ready = run.prepare()[0]
    row = ready.first_row()
    model, x = row.model, ready.model.prior.mean
    functions = {_MOVE: dynamics_function(model.dynamics, row.step, x, state_space(model))}
    functions |= sensor_functions(model, row.step, x)  # pyright: ignore
    return {_START: len(x)} | {key: c.noise.source_size for key, c in functions.items()}  # pyright: ignore


def _uses(kind: type[AbstractSmoother], run: Run) -> tuple[dict[str, tuple[Array, Array]], Any]:
    """How often each relation is used, and the sum of `E[x x']` over those uses."""
    ready, status = run.prepare()
    smoother = kind(ready)
    filtered, steps = smoother.forward(status)
    smoothed = smoother.backward(filtered, steps)
    before, at = smoothed.linearization_points()

    def summed(beliefs: Any, rows: Array) -> tuple[Array, Array]:
        moments = beliefs.cov + beliefs.mean[:, :, None] * beliefs.mean[:, None, :]
        return jnp.sum(rows, dtype=run.dtype), jnp.sum(
            jnp.where(rows[:, None, None], moments, 0), axis=0
        )

    moved = (jnp.arange(run.timeline.length) > 0) | run.timeline.leads
    uses = {
        _MOVE: summed(before, moved),
        _START: (jnp.ones((), run.dtype), jnp.ones((1, 1), run.dtype)),
    }
    uses |= {name: summed(at, ~jnp.isnan(y).all(axis=1)) for name, y in ready.ys.items()}
    return uses, smoother.is_safe(smoothed, steps)
