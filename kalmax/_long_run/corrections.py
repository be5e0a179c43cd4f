"""What one pass over a log says of each noise.

The filter's innovations and corrections are white under a right model, so they show exactly whether
anything is wrong. `S` is that of all the sensors together, and each element is in its own deviations:

    sensors:  (S^-1 r)_j      what the other elements do not explain of element j
    states:   (K r)_i         the correction to element i

But one bad noise spoils them all. The smoother's estimates of the noises show which one it is. They are
the auxiliary residuals of Harvey and Koopman (1992), from a pass backward:

    sensors:  u = S^-1 r - K' a
    states:   b = a + H' u,   and a = F' b for the row before

Those are not white. So probes, which are white innovations drawn at random, take the same pass, and show
how large they should be.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._distributions.belief import lazy_cov
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._failures.status import Code, Status
from .._inference.sequences import Sequences
from .._jax.loops import in_any_member
from .._jax.trees import run_if, tree_full
from .._kalman.algorithm import KalmanStep
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.nominal import seen_from
from .._kalman.round_off import RoundOff
from .._linalg import (
    LazyCovariance,
    diagonal,
    invert_lower,
    matmul,
    round_off,
    safe_sqrt,
    total,
    whitener,
)
from .._model.dynamics import dynamics_function
from .._model.model import Model, has_adaptive_noise, sensors_of
from .._model.part import noise_adapts
from .._spaces.spaces import as_space, tangent_size
from .scaling import noisy_parts

_PROBES = 16
# Two noises whose squared correlation is above this are one noise.
_SAME = 1 - 1e-4


class Residuals(NamedTuple):
    """Of the state or of one sensor, with a row for each row of each log."""

    filtered: Float[Array, "*rows size"]  # NaN for an element that says nothing
    smoothed: Float[Array, "*rows size columns"]  # the log's own, and then each probe's


class Corrections(NamedTuple):
    states: Residuals
    sensors: dict[str, Residuals]
    rejected: dict[str, Bool[Array, "*rows m"]]
    together: Bool[Array, "*logs n n"]  # whether two elements ever both have process noise
    apart: Bool[Array, "*logs n n"]  # whether it is then ever not the same noise


class _Update(NamedTuple):
    """One row's update; NaN where it says nothing."""

    states: Float[Array, " n"]
    elements: Float[Array, " m"]
    weighted: Float[Array, "m columns"]  # S^-1 r
    gain: Float[Array, "n m"]
    H: Float[Array, "m n"]
    deviations: Float[Array, " m"]  # of the sensors' noise


@compiled
def corrections(model: Model, method: Any, data: Sequences) -> tuple[Corrections, Status]:
    """`data` needs a key, for the probes."""

    def of_log(log: Sequences) -> tuple[Corrections, Status]:
        run, status = log.run(model, method).prepare()
        belief, status = run.start(status)
        sensors = sensors_of(run.model)
        sizes = [tangent_size(as_space(s.space), run.ys[n].shape[1]) for n, s in sensors.items()]
        n, key = lazy_cov(belief).size, jax.random.split(log.key)[0]  # pyright: ignore
        probes = jax.random.normal(key, (run.timeline.length, sum(sizes), _PROBES), run.dtype)
        start = (belief, RoundOff.of(belief)), jnp.zeros((2, n, n), bool)
        (_, pairs), status, (*rows, rejected) = run.sweep(
            _row, start, status, probes, name="inflate"
        )
        last = jnp.zeros((n, _PROBES + 1), run.dtype)
        process, sensed = jax.lax.scan(_step_back, last, rows, reverse=True)[1]
        ends, updates = np.cumsum(sizes)[:-1], rows[0]
        each = map(Residuals, jnp.split(updates.elements, ends, 1), jnp.split(sensed, ends, 1))
        by_name = dict(zip(sensors, each, strict=True))
        states = Residuals(updates.states, process)
        return Corrections(states, by_name, rejected, pairs[0], pairs[1]), status

    return data.map(of_log)


def _row(carry: Any, row: RowModel, probes: Array) -> tuple[Any, Code, Any]:
    # With any other gain, even a right model's innovations are correlated.
    kalman, (state, pairs) = row.algorithm.with_optimal_gain(), carry
    step = kalman.filter_row(state[0], state[1], row)
    reports = dict(sorted(step.result.reports.items()))
    used = jnp.concatenate([report.used for report in reports.values()])
    update = run_if(
        in_any_member(used.any()),
        lambda: _update(kalman, step, used, row, probes),
        lambda shapes: tree_full(shapes, jnp.nan),
    )
    rejected = {name: ~each.used & ~jnp.isnan(each.innovation) for name, each in reports.items()}
    carry = (step.result.belief, step.round_off), pairs | _noisy_pairs(row, step.predicted.mean)
    move = step.move.slope, safe_sqrt(step.move.noise.variances())
    return carry, step.result.code, (update, *move, rejected)


def _update(kalman: Any, step: KalmanStep, used: Array, row: RowModel, probes: Array) -> _Update:
    predicted = kalman.anchored(row.model, step.predicted)
    P, linear = lazy_cov(predicted), LinearizedMeasurement.stack(step.readings).masked(used)
    residual, offset = linear.residual, kalman.form.offset(predicted)
    if offset is not None:
        residual -= matmul(linear.H, offset)
    S = linear.innovation(P)
    used &= jnp.all(jnp.isfinite(S.limit_variances()))
    P, S = P.with_unbounded(None), S.with_unbounded(None)
    if has_adaptive_noise(row.model):
        residual, S = _as_weighed(residual, S.matrix(), step, row)
    W = invert_lower(S.lower()) if kalman.form.factored else whitener(S.matrix())
    W, shared = jnp.where(used[:, None], W, 0), P.times(linear.H.T)
    whitened = matmul(W, residual)
    G = matmul(shared if linear.cross_cov is None else shared + linear.cross_cov, W.T)

    def along(directions: Array, least: Array | float) -> Array:
        variances = total(directions**2)
        z = matmul(directions, whitened) / jnp.sqrt(variances)
        return jnp.where(variances > least, z, jnp.nan)

    # A correction that is only round-off says nothing of its state.
    states = along(G, round_off(W) ** 2 * P.variances())
    elements = jnp.where(used, along(W.T, 0), jnp.nan)
    weighted = matmul(W.T, jnp.concatenate([whitened[:, None], probes], axis=1))
    deviations = safe_sqrt(linear.noise.variances())
    return _Update(states, elements, weighted, matmul(G, W), linear.H, deviations)


def _step_back(a: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
    """Each estimate is in the deviations of its own noise."""
    update, F, deviations = jax.tree.map(jnp.nan_to_num, row)
    u = update.weighted - matmul(update.gain.T, a)
    b = a + matmul(update.H.T, u)
    return matmul(F.T, b), (deviations[:, None] * b, update.deviations[:, None] * u)


def _as_weighed(
    residual: Array, S: Array, step: KalmanStep, row: RowModel
) -> tuple[Array, LazyCovariance]:
    """The update takes in a stand-in for a reading with heavy tails. Its report has the real one."""
    end = 0
    for name, sensor in sensors_of(row.model).items():
        innovation, cov, _, used = step.result.reports[name]
        span, end = slice(end, end + len(used)), end + len(used)
        if noise_adapts(sensor):
            residual = residual.at[span].set(jnp.where(used, innovation, 0))
            S = S.at[span, span].set(cov.masked(used).matrix())
    return residual, LazyCovariance.of(S)


def _noisy_pairs(row: RowModel, x: Array) -> Bool[Array, "2 n n"]:
    """This row's `together` and `apart`, by each part's own noise: for an SDE, its density."""
    noises = [
        seen_from(dynamics_function(part, row.step, own, space), own).noise
        for part, own, space in noisy_parts(row.model.dynamics, x, row.space)
    ]
    Q = LazyCovariance.stack(noises).matrix()
    deviations = safe_sqrt(diagonal(Q))
    together = (deviations[:, None] > 0) & (deviations > 0) & row.moved
    return jnp.stack([together, together & ((Q / deviations[:, None] / deviations) ** 2 < _SAME)])
