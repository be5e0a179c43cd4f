"""A filter's innovations and corrections, each in its own standard deviations.

    sensors:  z = (S^-1 r)_j / sqrt((S^-1)_jj)      what the other elements do not explain of element j
    states:   z = (K r)_i / sqrt((K S K')_ii)       the correction to element i

Under a right model each is white, with unit variance. `S` is that of all the sensors together.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.status import Code, Status
from .._distributions.belief import lazy_cov
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._jax.loops import in_any_member
from .._jax.trees import run_if, tree_full
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.nominal import seen_from
from .._kalman.round_off import RoundOff
from .._kalman.step import KalmanStep, kalman_step
from .._linalg import LazyCovariance, invert_lower, matmul, round_off, total, whitener
from .._model.dynamics import dynamics_function
from .._model.mixture_noise import is_heavy_tailed
from .._model.model import Model, has_heavy_tails, sensors_of
from .scaling import noisy_parts
from .sequences import Sequences


class Corrections(NamedTuple):
    """Each array has a row for each row of each log. NaN is an element that says nothing."""

    states: Float[Array, "*rows n"]
    sensors: dict[str, Float[Array, "*rows m"]]
    rejected: dict[str, Bool[Array, "*rows m"]]
    noisy: Bool[Array, "*rows n"]  # whether the element has a process noise of its own


@compiled
def corrections(model: Model, method: Any, data: Sequences) -> tuple[Corrections, Status]:
    def of_log(log: Sequences) -> tuple[Corrections, Status]:
        run, status = log.run(model, method).prepare()
        belief, status = run.start(status)
        start = belief, RoundOff.of(belief)
        _, status, rows = run.sweep(_row, start, status, name="inflate")
        return rows, status

    return data.map(of_log)


def _row(state: Any, row: RowModel, _: None) -> tuple[Any, Code, Corrections]:
    # With any other gain, even a right model's innovations are correlated.
    kalman = row.algorithm.with_optimal_gain()
    step = kalman_step(kalman, *state, row, need_slope=False)
    reports = dict(sorted(step.result.reports.items()))
    used = jnp.concatenate([report.used for report in reports.values()])
    states, elements = run_if(
        in_any_member(used.any()),
        lambda: _standardised(kalman, step, used, row),
        lambda shapes: tree_full(shapes, jnp.nan),
    )
    sensors, rejected = {}, {}
    for name, report in reports.items():
        sensors[name], elements = jnp.split(elements, [len(report.used)])
        rejected[name] = ~report.used & ~jnp.isnan(report.innovation)
    found = Corrections(states, sensors, rejected, _has_noise(row, step.predicted.mean))
    return (step.result.belief, step.round_off), step.result.code, found


def _standardised(kalman: Any, step: KalmanStep, used: Array, row: RowModel) -> tuple[Array, Array]:
    predicted = kalman.anchored(row.model, step.predicted)
    P, linear = lazy_cov(predicted), _together(step.readings).masked(used)
    residual, offset = linear.residual, kalman.form.offset(predicted)
    if offset is not None:
        residual -= matmul(linear.H, offset)
    S = linear.innovation(P)
    predictable = jnp.all(jnp.isfinite(S.limit_variances()))
    P, S = P.with_unbounded(None), S.with_unbounded(None)
    if has_heavy_tails(row.model):
        residual, S = _as_weighed(residual, S.matrix(), step, row)
    W = invert_lower(S.lower()) if kalman.form.factored else whitener(S.matrix())
    whitened, shared = matmul(W, residual), P.times(linear.H.T)
    if linear.cross_cov is not None:
        shared += linear.cross_cov

    def along(directions: Array, least: Array | float, keep: Array) -> Array:
        variances = total(directions**2)
        z = matmul(directions, whitened) / jnp.sqrt(variances)
        return jnp.where(keep & (variances > least), z, jnp.nan)

    # A correction that is only round-off says nothing of its state.
    least = round_off(W) ** 2 * P.variances()
    return along(matmul(shared, W.T), least, predictable), along(W.T, 0, predictable & used)


def _as_weighed(
    residual: Array, S: Array, step: KalmanStep, row: RowModel
) -> tuple[Array, LazyCovariance]:
    """The update takes in a stand-in for a reading with heavy tails. Its report has the real one."""
    end = 0
    for name, sensor in sensors_of(row.model).items():
        innovation, cov, _, used = step.result.reports[name]
        span, end = slice(end, end + len(used)), end + len(used)
        if is_heavy_tailed(sensor):
            residual = residual.at[span].set(jnp.where(used, innovation, 0))
            S = S.at[span, span].set(cov.masked(used).matrix())
    return residual, LazyCovariance.of(S)


def _together(groups: list[LinearizedMeasurement]) -> LinearizedMeasurement:
    """Sensors are taken in apart only if nothing ties their noises to anything else."""
    if len(groups) == 1:
        return groups[0]
    H, noises, residuals, _ = zip(*groups, strict=True)
    return LinearizedMeasurement(
        jnp.concatenate(H), LazyCovariance.stack(noises), jnp.concatenate(residuals)
    )


def _has_noise(row: RowModel, x: Array) -> Bool[Array, " n"]:
    variances = [
        seen_from(dynamics_function(part, row.step, own, space), own).noise.variances()
        for part, own, space in noisy_parts(row.model.dynamics, x, row.space)
    ]
    return (jnp.concatenate(variances) > 0) & row.moved
