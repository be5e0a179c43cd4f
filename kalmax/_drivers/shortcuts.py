"""Quicker ways to the same forward pass. Derivatives always take the plain way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._linalg import (
    diagonal,
    in_any_member,
    in_chunks,
    log_diagonal,
    matmul,
    round_off,
    stored,
    with_derivative_of,
)
from .._methods.base import Outcome, Report
from .._methods.editing import innovation_spread
from .._methods.forms.covariance import gain_and_whitener
from .._methods.gaussian import AbstractGaussianMethod
from .._methods.round_off import RoundOff, is_coarse
from .._model.dynamics import LinearDynamics, dynamics_site
from .._model.markers import resolve
from .._model.sensors import LinearSensor
from .._model.spaces import normalised
from .._model.status import first_of
from .._model.trees import chosen_by, filled, hoisted
from .gaussian_row import gaussian_row
from .run import Here, Run

Result = TypeVar("Result")

# A shorter series would not repay the compiling.
_SETTLING_ROWS = 1000
# A drift that stays within round-off for this many rows is one that the plain way loses too.
_CALM_ROWS = 16


def fastest(forward: Callable[[Run, bool], Result], run: Run) -> Result:
    """`forward(run, settling)`, in the way that suits the run."""
    if _can_settle(run):
        return with_derivative_of(lambda run: forward(run, False), lambda run: forward(run, True))(
            run
        )
    if (
        run.model.linear and not run.gaps
    ):  # A batch shares its covariances, which chunks would undo.
        return forward(run, False)
    pure, constants, _ = hoisted(lambda: forward(run, False))
    return with_derivative_of(pure, in_chunks(pure))(constants)


class Plain:
    """Each row in full. Its state is the belief."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def start(self, belief: Any) -> Any:
        return belief

    def belief(self, state: Any) -> Any:
        return state

    def step(self, state: Any, here: Here) -> tuple[Any, Any, Outcome]:
        """The next state, the prediction, and the update, whose code covers both."""
        predicted, code = here.predict(state)
        outcome = here.method._update(here.model, predicted, here.ys, here.row)
        return outcome.belief, predicted, outcome._replace(code=first_of(code, outcome.code))


class Watched(Plain):
    """Each row of a Gaussian filter in full. Its state is the belief, and the round-off in it."""

    def start(self, belief: Any) -> Any:
        return belief, RoundOff.of(belief)

    def belief(self, state: Any) -> Any:
        return state[0]

    def step(self, state: Any, here: Here) -> tuple[Any, Any, Outcome]:
        row = gaussian_row(here, *state, need_slope=False)
        return (row.outcome.belief, row.round_off), row.predicted, row.outcome


def stepper(run: Run, settling: bool) -> Plain:
    if settling:
        return Settling(run)
    return (Watched if isinstance(run.method, AbstractGaussianMethod) else Plain)(run)


def _can_settle(run: Run) -> bool:
    """Whether every complete row does the same to the covariance."""
    model, method = resolve(run.model), run.method
    dynamics, sensor = model.dynamics, model.sensor
    if not (
        isinstance(dynamics, LinearDynamics) and isinstance(sensor, LinearSensor) and model.linear
    ):
        return False
    constant = [
        dynamics.F,
        sensor.H,
        *(x for part in (dynamics, sensor) for x in (part.noise, part.noise_gain)),
    ]
    known = [x for part in (dynamics, sensor) for x in (part.control, part.offset)]
    return (
        run.timeline.length >= _SETTLING_ROWS
        and all(x is None or eqx.is_array(x) for x in constant)
        and not any(map(callable, known))
        and (sensor.gate, sensor.underweight, model.cross_cov) == (None, None, None)
        and isinstance(method, AbstractGaussianMethod)
        and (method.form, method.iterations, method._optimal) == ("covariance", 1, True)
    )


class _State(NamedTuple):
    belief: Any
    predicted: Any
    spread: Any  # of the innovation
    gain: Array
    whitener: Array
    constant: Array  # the part of the log-likelihood that the reading does not change
    anchor: Array  # the covariance before the calm rows
    calm: Int[Array, ""]  # how many complete rows have left it so
    round_off: RoundOff


class Settling(Plain):
    """Once some complete rows leave the covariance as they found it, the next moves only the mean.

    A gap, or anything that is not finite, goes back to the full row.
    """

    def start(self, belief: Any) -> _State:
        here = self.run.at(
            jnp.zeros((), jnp.int32), jax.tree.map(lambda x: x[0], self.run.columns())
        )
        (y,), n = here.ys.values(), len(belief.mean)
        channel = next(iter(here.model._channels(here.row.step, belief.mean).values()))
        spread = innovation_spread(belief._spread().mapped(channel.slope) + channel.added)
        K, W, constant = (
            jnp.zeros(shape, y.dtype) for shape in ((n, len(y)), (len(y), len(y)), ())
        )
        rest = belief.cov, jnp.int32(0), RoundOff.of(belief)
        return _State(belief, belief, filled(spread, 0), K, W, constant, *rest)

    def belief(self, state: _State) -> Any:
        return state.belief

    def step(self, state: _State, here: Here) -> tuple[_State, Any, Outcome]:
        model, step, ((name, y),) = here.model, here.row.step, here.ys.items()
        before = state.belief.mean
        mean = normalised(
            model._space,
            model.dynamics._channel(dynamics_site(step, before, model._space)).noiseless(before),
        )
        channel = model._channels(step, mean)[name]
        residual = channel.target.subtract(y, channel.noiseless(mean))
        whitened = matmul(state.whitener, residual)
        nis = matmul(whitened, whitened)

        def quickly() -> tuple[_State, Any]:
            belief = state.belief._moved(model._space.add(mean, matmul(state.gain, residual)))
            row = (
                residual,
                nis,
                jnp.ones(len(y), bool),
                state.constant - nis / 2,
                jnp.zeros((), jnp.int32),
            )
            return state._replace(belief=belief, predicted=state.predicted._moved(mean)), row

        def in_full() -> tuple[_State, Any]:
            predicted, _, (taken,), outcome, round_off = gaussian_row(
                here, state.belief, state.round_off
            )
            belief, report, H, R = outcome.belief, outcome.reports[name], taken.H, taken.noise
            # The update has just done the same, so the compiler shares its work.
            K, W, _ = gain_and_whitener(predicted.cov, stored(H), stored(R.cov()))
            constant = log_diagonal(W) - len(y) * math.log(2 * math.pi) / 2
            same = _unchanged(belief.cov, state.anchor) & here.row.moved
            same &= jnp.all(report.used) if here.row.gaps else True
            anchor, calm = chosen_by(
                same, (state.anchor, state.calm + 1), (belief.cov, jnp.int32(0))
            )
            row = report.innovation, report.nis, report.used, outcome.log_likelihood, outcome.code
            return _State(
                belief, predicted, report.spread, K, W, constant, anchor, calm, round_off
            ), row

        assert channel.slope is not None
        coarse = is_coarse(y, residual, channel.slope, mean, state.spread.variances()).any()
        full = in_any_member((state.calm < _CALM_ROWS) | ~jnp.isfinite(nis) | coarse)
        state, (innovation, nis, used, log_likelihood, code) = lax.cond(full, in_full, quickly)
        reports = {name: Report(innovation, state.spread, nis, used)}
        return state, state.predicted, Outcome(state.belief, reports, log_likelihood, code)


def _unchanged(P: Array, before: Array) -> Bool[Array, ""]:
    """Whether the change is within the round-off that every row makes anyway."""
    deviations = jnp.sqrt(diagonal(P))
    return jnp.all(jnp.abs(P - before) <= round_off(P) * deviations[:, None] * deviations[None, :])
