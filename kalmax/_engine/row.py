"""One row as an algorithm sees it, and what its update gives back."""

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._distributions.belief import Belief
from .._failures.status import Code
from .._jax.trees import replaced
from .._linalg import LazyCovariance
from .._model.dynamics import dynamics_function
from .._model.gates import passes_gate
from .._model.joint import JointReading
from .._model.model import Model, sensor_functions, sensor_label, sensors_of, state_space
from .._model.noisy_function import NoisyFunction
from .._model.sensors import Reading, reading_at
from .._model.values import Step
from .._spaces.spaces import AbstractSpace

# The innovation covariance of a longer reading is stored as its terms, to keep the cost linear.
STORED_SIZE = 32


class RowModel(NamedTuple):
    """A model at one row: checked, without markers, and with each `PerRow` replaced by its value."""

    index: Int[Array, ""]  # from the start of this call
    model: Model
    algorithm: Any
    ys: dict[str, Array]
    step: Step
    key: PRNGKeyArray | None  # this row's own, for a random method
    gaps: bool  # whether a reading may hold NaN
    moved: Bool[Array, ""] | bool  # whether a transition leads to this row

    @property
    def space(self) -> AbstractSpace:
        return state_space(self.model)

    def dynamics(self, x: Float[Array, " size"]) -> NoisyFunction:
        return dynamics_function(self.model.dynamics, self.step, x, self.space)

    def sensors(self, x: Float[Array, " size"]) -> dict[str, NoisyFunction]:
        return sensor_functions(self.model, self.step, x)

    def readings(self, x: Float[Array, " size"]) -> dict[str, Reading]:
        """Each sensor at the state `x`, with what it read."""
        model, at = self.model, (self.step, x, self.space, self.gaps)
        return {
            name: reading_at(sensor, sensor_label(model, name), self.ys[name], *at)
            for name, sensor in sensors_of(model).items()
        }

    def joint(self, readings: dict[str, Reading], x: Float[Array, " size"]) -> JointReading:
        """Some of those as one."""
        return JointReading.of(self.model, readings, self.step, x, self.moved)

    def subkey(self, purpose: int) -> PRNGKeyArray | None:
        """A key for one purpose. Gaussian methods use 0 for dynamics, and 1 for sensors."""
        return None if self.key is None else jax.random.fold_in(self.key, purpose)

    def with_model(self, **changes: Any) -> "RowModel":
        return self._replace(model=replaced(self.model, **changes))


class InnovationReport(NamedTuple):
    """How one sensor's reading compared with its prediction."""

    innovation: Float[Array, " m"]  # NaN where missing
    cov: LazyCovariance  # of the innovation
    nis: Float[Array, ""]
    used: Bool[Array, " m"]


class UpdateResult(NamedTuple, Generic[Belief]):
    """The result of one update."""

    belief: Belief
    reports: dict[str, InnovationReport]
    log_likelihood: Float[Array, ""]
    code: Code
    extras: dict[str, Array] | None = None  # a method's own per-row figures, by their public name


def stored_innovation_cov(cov: LazyCovariance) -> LazyCovariance:
    return LazyCovariance.of(cov.limit()) if cov.size <= STORED_SIZE else cov


def innovation_report(
    reading: Reading, residual: Array, S: LazyCovariance, nis: Array
) -> InnovationReport:
    """A reading against its prediction, and the elements that pass its sensor's gate."""
    used = passes_gate(reading.sensor.gate, residual, S.limit_variances(), nis, reading.mask)
    innovation = jnp.where(reading.mask, residual, jnp.nan)
    return InnovationReport(innovation, stored_innovation_cov(S), nis, used)
