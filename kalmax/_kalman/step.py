"""One row of a Gaussian filter: predict, update, and watch the round-off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.method import Stepper
from .._engine.row import RowModel, UpdateResult
from .._engine.run import Run
from .._failures.status import Code, first_failure
from .._jax.trees import run_if, tree_full
from .._model.noisy_function import Linearization
from .forms.base import LinearizedMeasurement
from .predict import predict
from .reset import with_reset
from .round_off import RoundOff
from .settings import KalmanSettings
from .update import update


class KalmanStep(NamedTuple):
    predicted: Any
    move: Linearization  # about the belief's anchor; the identity where no transition leads
    readings: list[LinearizedMeasurement]  # as they entered the update
    result: UpdateResult  # its code covers the whole row
    round_off: RoundOff


def kalman_step(
    kalman: KalmanSettings,
    belief: Any,
    round_off: RoundOff,
    row: RowModel,
    about: Any = None,
    need_slope: bool = True,
) -> KalmanStep:
    """`about` holds beliefs to linearise the dynamics and the sensors under, if not the filter's own."""
    before, at = (None, None) if about is None else about
    predicted, move, code = predict_if_moved(kalman, belief, row, before, need_slope)
    result, readings = update(kalman, predicted, row, at)

    def slope() -> Array:
        return predict_if_moved(kalman, belief, row, before)[1].slope

    F, beliefs = slope if move.slope is None else move.slope, (belief, predicted, result.belief)
    added = move.noise.variances()
    round_off, lost = round_off.after(kalman, beliefs, F, added, readings, row.index)
    result = result._replace(code=first_failure(code, result.code, lost))
    result = with_reset(kalman.form, row.space, predicted, result)
    return KalmanStep(predicted, move, readings, result, round_off)


def predict_if_moved(
    kalman: KalmanSettings, belief: Any, row: RowModel, about: Any = None, need_slope: bool = True
) -> tuple[Any, Linearization, Code]:
    """`predict`; or the belief as it is, at a first row that no transition leads to."""

    def still(shapes: Any) -> tuple[Any, Linearization, Code]:
        _, (_, F, Q), code = tree_full(shapes, 0)
        identity = jax.tree.map(lambda F: jnp.eye(len(F), dtype=F.dtype), F)
        return belief, Linearization(kalman.anchored(row.model, belief).mean, identity, Q), code

    return run_if(row.moved, lambda: predict(kalman, belief, row, about, need_slope), still)


class KalmanStepper(Stepper):
    """Its state is the belief, and the round-off in it."""

    def start(self, run: Run, belief: Any) -> Any:
        return belief, RoundOff.of(belief)

    def belief(self, state: Any) -> Any:
        return state[0]

    def step(self, state: Any, row: RowModel) -> tuple[Any, Any, UpdateResult]:
        step = kalman_step(row.algorithm, state[0], state[1], row, need_slope=False)
        return (step.result.belief, step.round_off), step.predicted, step.result
