"""The Kalman family as the engine sees it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.information import may_be_flat, without_terms
from .._engine.method import AbstractAlgorithm, SmoothingOptions, Stepper
from .._engine.results import FilterResult, Paths, SmoothResult
from .._engine.row import RowModel, UpdateResult
from .._engine.run import Run
from .._failures.status import Code, first_failure
from .._model.model import Model, by_sensor, refuse_heavy_tails, state_space
from .._spaces.spaces import resets
from .measurement import predicted_readings
from .parallel import run_parallel_filter
from .predict import predict
from .reset import with_reset
from .round_off import RoundOff
from .settings import FORMS, KalmanSettings
from .smoother import run_path_sampler, run_smoother
from .steady_gain import SteadyGainStepper, can_settle
from .step import KalmanStepper
from .update import update


class KalmanAlgorithm(KalmanSettings, AbstractAlgorithm):
    @property
    def random(self) -> bool:
        return self.rule.random

    @property
    def factors_noise(self) -> bool:
        return not self.in_covariance_form

    def check(self, model: Model, belief: AbstractBelief) -> None:
        if self.linear_only and not model.linear:
            raise ValueError(
                "KF needs a linear model: LinearDynamics or LinearSDE, and LinearSensor, on vectors "
                "or angles. Use EKF or UKF."
            )
        if self.fixed_gain is not None:
            by_sensor(model, self.fixed_gain, "K")
            refuse_heavy_tails(model, "FixedGain", "Its gain cannot follow a reading's weight.")
            if may_be_flat(belief):
                raise ValueError(
                    'FixedGain cannot start from a flat prior. Use KF(form="information").'
                )
        if may_be_flat(belief) and resets(state_space(model)):
            raise ValueError("Quaternion(reset=True) needs a Gaussian prior.")
        if may_be_flat(belief) and self.form is not FORMS["information"]:
            form = next(name for name, form in FORMS.items() if form is self.form)
            raise ValueError(
                f"An Information prior may be flat, which form={form!r} cannot hold. Use "
                f'{self.name}(form="information"), or a Gaussian prior.'
            )

    def holds(self, belief: AbstractBelief) -> bool:
        return self.form.holds(belief)

    def start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Any, Code]:
        return self.form.adopt(belief), 0

    def predict(self, belief: Any, row: RowModel) -> tuple[Any, Code]:
        predicted, _, code = predict(self, belief, row, need_slope=False)
        return predicted, code

    def update(self, belief: Any, row: RowModel) -> UpdateResult:
        """An update that knows nothing of the rows before it, but watches its own round-off."""
        result, readings = update(self, belief, row)
        I = jnp.eye(lazy_cov(belief).size, dtype=belief.mean.dtype)
        beliefs, Q = (belief, belief, result.belief), jnp.zeros_like(I[0])
        _, lost = RoundOff.of(belief).after(self, beliefs, I, Q, readings, jnp.int32(0))
        result = result._replace(code=first_failure(result.code, lost))
        return with_reset(self.form, row.space, belief, result)

    def expect(self, belief: Any, row: RowModel) -> tuple[dict[str, Any], Code]:
        return predicted_readings(self.rule, belief, row)

    def record(self, belief: Any) -> AbstractBelief:
        return without_terms(belief)

    def stepper(self) -> Stepper:
        return KalmanStepper()

    def shortcut(self, run: Run) -> Stepper | None:
        return SteadyGainStepper() if can_settle(self, run) else None

    def filter_in_parallel(self, run: Run) -> FilterResult:
        return run_parallel_filter(run)

    def smooth(self, run: Run, options: SmoothingOptions) -> SmoothResult:
        return run_smoother(run, options)

    def sample_paths(self, run: Run, key: PRNGKeyArray, paths: int) -> Paths:
        return run_path_sampler(run, key, paths)
