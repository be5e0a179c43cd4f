"""The steady-state gain of a constant linear model, taken once the covariance has settled."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._distributions.belief import lazy_cov, with_mean
from .._engine.row import InnovationReport, RowModel, UpdateResult, stored_innovation_cov
from .._engine.run import Run
from .._jax.fusion import materialize
from .._jax.loops import in_any_member
from .._jax.trees import tree_full
from .._linalg import LazyCovariance, diagonal, log_diagonal, matmul, round_off
from .._markers.markers import resolve
from .._model.dynamics import LinearDynamics
from .._model.joint import are_independent
from .._model.sensors import LinearSensor
from .._spaces.spaces import normalised
from .algorithm import KalmanAlgorithm
from .forms.base import Belief
from .forms.covariance import kalman_gain
from .nominal import seen_from
from .round_off import RoundOff, is_coarse

# A shorter series would not repay the compiling.
_SETTLING_ROWS = 1000
# A drift that stays within round-off for this many rows is one that the plain way loses too.
_SETTLED_ROWS = 16
# The gain of a longer reading costs more to work out than freezing it saves.
_LONGEST = 128


def _can_settle(kalman: KalmanAlgorithm, run: Run) -> bool:
    """Whether every complete row does the same to the covariance."""
    model = resolve(run.model)
    parts = dynamics, sensor = model.dynamics, model.sensor
    if not (isinstance(dynamics, LinearDynamics) and isinstance(sensor, LinearSensor)):
        return False
    constant = [dynamics.F, sensor.H, *(x for part in parts for x in (part.noise, part.noise_gain))]
    return (
        model.linear
        and run.timeline.length >= _SETTLING_ROWS
        and all(y.shape[1] <= _LONGEST for y in run.ys.values())
        and all(x is None or eqx.is_array(x) for x in constant)
        and not any(callable(x) for part in parts for x in (part.control, part.offset))
        and (sensor.gate is None and sensor.underweight is None and are_independent(model))
        and (kalman.in_covariance_form and kalman.optimal and kalman.iterations == 1)
    )


class _State(NamedTuple):
    belief: Belief
    predicted: Belief
    cov: LazyCovariance  # of the innovation
    gain: Array
    whitener: Array
    constant: Array  # the part of the log-likelihood that the reading does not change
    anchor: Array  # the covariance before the settled rows
    settled: Int[Array, ""]  # how many complete rows have left it so
    round_off: RoundOff


@dataclasses.dataclass(frozen=True)
class SteadyGain(KalmanAlgorithm):
    """Once some complete rows leave the covariance as they found it, the next moves only the mean.

    A gap, or anything that is not finite, goes back to the full row.
    """

    run: Run | None = None

    @staticmethod
    def of(run: Run) -> "SteadyGain | None":
        """None, if the run's gain cannot settle."""
        return (
            SteadyGain(**vars(run.algorithm), run=run) if _can_settle(run.algorithm, run) else None
        )

    def init(self, belief: Belief) -> _State:
        def innovation_cov(run: Run, belief: Belief) -> LazyCovariance:
            (sensor,) = run.prepare()[0].first_row().sensors(belief.mean).values()
            _, H, R = seen_from(sensor, belief.mean)
            return stored_innovation_cov(lazy_cov(belief).mapped(H) + R)

        S = tree_full(eqx.filter_eval_shape(innovation_cov, self.run, belief), 0)
        K = jnp.zeros((len(belief.mean), S.size), S.dtype)
        W = jnp.zeros((S.size, S.size), S.dtype)
        return _State(
            belief, belief, S, K, W, W[0, 0], belief.cov, jnp.int32(0), RoundOff.of(belief)
        )

    def step(self, state: _State, row: RowModel) -> tuple[_State, Belief, UpdateResult]:
        ((name, y),), before = row.ys.items(), state.belief.mean
        mean = normalised(row.space, row.dynamics(before).noiseless(before))
        sensor = row.sensors(mean)[name]
        residual = sensor.target.subtract(y, sensor.noiseless(mean))
        whitened = matmul(state.whitener, residual)
        nis = matmul(whitened, whitened)

        def quickly() -> tuple[_State, Any]:
            belief = with_mean(state.belief, row.space.add(mean, matmul(state.gain, residual)))
            found = residual, nis, jnp.ones(len(y), bool), state.constant - nis / 2, jnp.int32(0)
            return state._replace(belief=belief, predicted=with_mean(state.predicted, mean)), found

        def in_full() -> tuple[_State, Any]:
            step = self.filter_row(state.belief, state.round_off, row)
            predicted, _, ((H, R, _, _),), result, round_off = step
            belief, (innovation, S, nis, used) = result.belief, result.reports[name]
            # The update has just done the same, so the compiler shares its work.
            K, W, _ = kalman_gain(predicted.cov, materialize(H), materialize(R.matrix()))
            constant = log_diagonal(W) - len(y) * math.log(2 * math.pi) / 2
            same = _unchanged(belief.cov, state.anchor) & row.moved & (not row.gaps or used.all())
            anchor = jnp.where(same, state.anchor, belief.cov)
            settled = jnp.where(same, state.settled + 1, jnp.int32(0))
            found = innovation, nis, used, result.log_likelihood, result.code
            return _State(belief, predicted, S, K, W, constant, anchor, settled, round_off), found

        assert sensor.slope is not None
        coarse = is_coarse(y, residual, sensor.slope, mean, state.cov.variances()).any()
        full = in_any_member((state.settled < _SETTLED_ROWS) | ~jnp.isfinite(nis) | coarse)
        state, (innovation, nis, used, log_likelihood, code) = lax.cond(full, in_full, quickly)
        reports = {name: InnovationReport(innovation, state.cov, nis, used)}
        return state, state.predicted, UpdateResult(state.belief, reports, log_likelihood, code)


def _unchanged(P: Array, before: Array) -> Bool[Array, ""]:
    """Whether the change is within the round-off that every row makes anyway."""
    deviations = jnp.sqrt(diagonal(P))
    return jnp.all(jnp.abs(P - before) <= round_off(P) * deviations[:, None] * deviations[None, :])
