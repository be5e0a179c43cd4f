"""A Gaussian filter at work: predict, update, and watch the round-off."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.information import may_be_flat, without_terms
from .._engine.method import AbstractAlgorithm
from .._engine.row import RowModel, UpdateResult
from .._failures.status import Code, first_failure
from .._jax.trees import run_if, tree_full
from .._linalg import matmul
from .._model.model import Model, by_sensor, refuse_adaptive_noise, sensors_of, state_space
from .._model.noisy_function import Linearization
from .._spaces.spaces import angle_indices, resets
from .forms import FORMS
from .forms.base import AbstractForm, Belief, LinearizedMeasurement
from .measurement import predicted_readings
from .predict import predict
from .round_off import RoundOff, reads_exactly, residue
from .rules.base import AbstractRule
from .stages import sequels_of
from .suboptimal_gain import fixed_gain, schmidt_gain, unknown_consider
from .update import Update


class KalmanStep(NamedTuple):
    """All that one row did."""

    predicted: Belief
    move: Linearization  # about the belief's anchor; the identity where no transition leads
    readings: list[LinearizedMeasurement]  # as they entered the update
    result: UpdateResult  # its code covers the whole row
    round_off: RoundOff


@dataclasses.dataclass(frozen=True)
class KalmanAlgorithm(AbstractAlgorithm):
    """A rule and a form, with the options of `AbstractGaussianMethod`."""

    name: str  # of the method, for error messages
    rule: AbstractRule
    form: AbstractForm
    iterations: int
    damping: float
    fading: float
    consider: tuple[int | str, ...]
    fixed_gain: Any = None  # as the user gave it
    linear_only: bool = False

    def filter_row(
        self,
        belief: Belief,
        round_off: RoundOff,
        row: RowModel,
        about: tuple[Belief, Belief] | None = None,
        need_slope: bool = True,
    ) -> KalmanStep:
        """`about` holds beliefs to linearise the dynamics and the sensors under, if not its own."""
        before, at = (None, None) if about is None else about
        predicted, move, code = self.moved(belief, row, before, need_slope)
        result, readings = self._update(predicted, row, at).run()

        def slope() -> Array:
            return self.moved(belief, row, before)[1].slope

        beliefs = belief, predicted, result.belief
        F = slope if move.slope is None else move.slope
        round_off, lost = round_off.after(
            self.form, self.optimal, beliefs, F, move.noise.variances(), readings, row.index
        )
        result = self._finished(predicted, row, result, code, lost)
        return KalmanStep(predicted, move, readings, result, round_off)

    def moved(
        self, belief: Belief, row: RowModel, about: Belief | None = None, need_slope: bool = True
    ) -> tuple[Belief, Linearization, Code]:
        """The prediction; or the belief as it is, at a first row that no transition leads to."""
        anchored = self.anchored(row.model, belief)

        def still(shapes: Any) -> tuple[Belief, Linearization, Code]:
            _, (_, F, Q), code = tree_full(shapes, 0)
            identity = jax.tree.map(lambda F: jnp.eye(len(F), dtype=F.dtype), F)
            return belief, Linearization(anchored.mean, identity, Q), code

        move = partial(predict, self.rule, self.form, anchored, row, self.fading, about, need_slope)
        return run_if(row.moved, move, still)

    def _update(self, predicted: Belief, row: RowModel, about: Belief | None) -> Update:
        gain = None
        if self.fixed_gain is not None:
            gain = partial(fixed_gain, self.fixed_gain, row.model)
        elif self.consider:
            gain = partial(schmidt_gain, self.consider, row.model, self.form)
        anchored = self.anchored(row.model, predicted)
        return Update(
            self.rule, self.form, anchored, row, about, gain, self.iterations, self.damping
        )

    def _finished(
        self, predicted: Belief, row: RowModel, result: UpdateResult, earlier: Code, later: Code
    ) -> UpdateResult:
        """An update with the row's first failure, after the stages that follow a correction."""
        unknown = unknown_consider(self.consider, row.model, predicted) if self.consider else 0
        result = result._replace(code=first_failure(earlier, unknown, result.code, later))
        for sequel in sequels_of(row.space):
            result = sequel(self.form, row.space, predicted, result)
        return result

    @property
    def optimal(self) -> bool:
        """Whether the gain is the Kalman gain."""
        return not self.consider and self.fixed_gain is None

    @property
    def in_covariance_form(self) -> bool:
        return self.form is FORMS["covariance"]

    def with_optimal_gain(self) -> Self:
        return dataclasses.replace(self, consider=(), fixed_gain=None)

    def recentres(self, model: Model) -> bool:
        """A linear model is the same about any point, so it can leave a flat prior's anchor alone."""
        return not (is_plain_linear(model) and self.optimal)

    def anchored(self, model: Model, belief: Belief) -> Belief:
        """The belief as predict and update take it. Only a flat prior is changed: see its form."""
        return self.form.anchored(belief, self.recentres(model))

    # What the engine asks of every algorithm.

    @property
    def random(self) -> bool:
        return self.rule.random

    @property
    def factors_noise(self) -> bool:
        return not self.in_covariance_form

    @property
    def factored(self) -> bool:
        return self.form.factored

    def check(self, model: Model, belief: AbstractBelief) -> None:
        if self.linear_only and not model.linear:
            raise ValueError(
                "KF needs a linear model: LinearDynamics or LinearSDE, and LinearSensor, on vectors "
                "or angles. Use EKF or UKF."
            )
        if self.fixed_gain is not None:
            by_sensor(model, self.fixed_gain, "K")
            refuse_adaptive_noise(model, "FixedGain", "Its gain cannot follow a reading's weight.")
        if not may_be_flat(belief):
            return
        if self.fixed_gain is not None:
            raise ValueError(
                "FixedGain cannot start from a flat prior, whose error no fixed gain makes finite. "
                "Use KF."
            )
        if resets(state_space(model)):
            raise ValueError(
                "Quaternion(reset=True) needs a Gaussian prior: a reset holds for small errors, and "
                "those of a flat prior are unbounded."
            )
        if self.form is not FORMS["information"]:
            form = next(name for name, form in FORMS.items() if form is self.form)
            raise ValueError(
                f"An Information prior may be flat, which form={form!r} cannot hold. Use "
                f'{self.name}(form="information"), or a Gaussian prior.'
            )

    def holds(self, belief: AbstractBelief) -> bool:
        return self.form.holds(belief)

    def start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[Belief, Code]:
        return self.form.adopt(belief), 0

    def predict(self, belief: Belief, row: RowModel) -> tuple[Belief, Code]:
        predicted, (_, F, _), code = self.moved(belief, row._replace(moved=True), need_slope=False)
        if F is None:
            return predicted, code
        return self._cleaned(predicted, matmul(F * F, lazy_cov(belief).variances())), code

    def update(self, belief: Belief, row: RowModel) -> UpdateResult:
        """An update that knows nothing of the rows before it, but watches its own round-off."""
        result, readings = self._update(belief, row, None).run()
        I = jnp.eye(lazy_cov(belief).size, dtype=belief.mean.dtype)
        beliefs = belief, belief, result.belief
        _, lost = RoundOff.of(belief).after(
            self.form, self.optimal, beliefs, I, jnp.zeros_like(I[0]), readings, jnp.int32(0)
        )
        exact = jnp.stack([reads_exactly(each.H, each.noise.variances()) for each in readings])
        cancelled = jnp.where(exact.any(), lazy_cov(belief).variances(), 0)
        result = result._replace(belief=self._cleaned(result.belief, cancelled))
        return self._finished(belief, row, result, 0, lost)

    def _cleaned(self, belief: Belief, terms: Float[Array, " n"]) -> Belief:
        """Without what is left of variances that cancelled. The next call could not tell it from a fault."""
        if self.form.factored:
            return belief
        return self.form.pack(belief.mean, lazy_cov(belief).exact_within(residue(terms)))

    def expect(self, belief: Belief, row: RowModel) -> tuple[dict[str, tuple[Array, Array]], Code]:
        return predicted_readings(self.rule, belief, row)

    def record(self, belief: Belief) -> AbstractBelief:
        return without_terms(belief)

    def init(self, belief: Belief) -> tuple[Belief, RoundOff]:
        return belief, RoundOff.of(belief)

    def belief_of(self, state: tuple[Belief, RoundOff]) -> Belief:
        return state[0]

    def step(
        self, state: tuple[Belief, RoundOff], row: RowModel
    ) -> tuple[tuple[Belief, RoundOff], Belief, UpdateResult]:
        step = self.filter_row(*state, row, need_slope=False)
        return (step.result.belief, step.round_off), step.predicted, step.result


def is_plain_linear(model: Model) -> bool:
    """Whether the model is linear without wrapping, so that it needs no linearisation points."""
    spaces = [model.space, *(sensor.space for sensor in sensors_of(model).values())]
    return model.linear and not any(angle_indices(space) for space in spaces)
