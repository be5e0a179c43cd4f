"""What filtering gives back."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._checks.arrays import Numbers
from .._data.clock import UNKNOWN, Clock
from .._failures.status import AbstractResult
from .._jax.trees import over_batch, replaced
from .._model.model import ONLY, Model, PerSensor, labels_of
from .._spaces.labels import StateLabels
from .estimates import as_frame, columns_of_estimates
from .row import InnovationReport

if TYPE_CHECKING:
    import pandas as pd

AnyBelief: TypeAlias = Any
"""A `Gaussian`, `Information`, `Mixture` or `Particles`, by the method. A type checker cannot tell."""

_PER_ROW = "innovation", "innovation_cov", "nis", "used", "mode_probabilities", "effective_size"


class AbstractTrack(AbstractResult):
    """A result with a belief for each row."""

    beliefs: AnyBelief
    _labels: StateLabels = eqx.field(static=True, kw_only=True, default=StateLabels())
    _clock: Clock | None = eqx.field(kw_only=True, default=None)

    _repr_shown = ("status", "mean", "cov")
    _repr_hidden = ("beliefs",)

    @property
    def mean(self) -> Float[Array, "*batch T size"]:
        """The mean of each row's state."""
        return self.beliefs.mean

    @property
    def cov(self) -> Float[Array, "*batch T n n"]:
        """The covariance of each row's state."""
        return self.beliefs.cov

    @property
    def std(self) -> Float[Array, "*batch T n"]:
        """The standard deviation of each element."""
        return self.beliefs.std

    @property
    def names(self) -> tuple[str, ...] | None:
        """The model's name for each element of `mean`, if it has names."""
        return self._labels.names

    @property
    def tangent_names(self) -> tuple[str, ...] | None:
        """The same for `cov` and `std`, in which a quaternion has three elements and not four."""
        return self._labels.tangent_names

    def to_frame(
        self, index: Numbers | None = None, names: Iterable[str] | None = None, level: float = 0.95
    ) -> "pd.DataFrame":
        """The estimates of the state and their intervals, with a row for each row. It needs pandas.

        The interval of a mixture or of particles runs between their own quantiles. That of an angle is
        not wrapped. A quaternion has four columns of means, and three of deviations under
        `tangent_names`; neither it nor a space of your own has intervals. A deviation beside a mean is
        always that element's, and not that of a tangent element.

        Args:
            index: A label for each row, such as its date; by default its number.
            names: A name for each element of the state; by default the model's, or `x[0]` and so on.
            level: The probability within each interval.

        Returns:
            A frame with the columns `(name, "mean" | "std" | "lower" | "upper")`.
        """
        columns = columns_of_estimates(
            self.mean, self.std, lambda: self.cov, self._labels, names, level, self.beliefs
        )
        return as_frame(columns, index, clock_of(self))


Result = TypeVar("Result", bound=AbstractTrack)


def labelled(result: Result, model: Model) -> Result:
    """The result, knowing the space and the names of its model's state."""
    return replaced(result, _labels=labels_of(model))


def with_clock(result: Result, clock: Clock | None) -> Result:
    return replaced(result, _clock=clock)


def clock_of(result: AbstractTrack) -> Clock | None:
    """When a result's rows were; None if it does not know, as one from an early file does not."""
    clock = (result.filtered if isinstance(result, SmoothResult) else result)._clock
    return None if clock is None or clock.is_surely(UNKNOWN) else clock


def track_labels(result: AbstractTrack) -> StateLabels:
    return result._labels


class AbstractDiagnostics(AbstractResult):
    """How readings compared with their predictions. With named sensors, each is a dict."""

    _reports: dict[str, InnovationReport]
    _extras: dict[str, Array] | None
    _named: bool = eqx.field(static=True)

    @property
    def innovation(self) -> PerSensor:
        """The reading less its prediction, of shape `(..., m)`; NaN where it is missing."""
        return self._each(lambda report: report.innovation)

    @property
    def innovation_cov(self) -> PerSensor:
        """The predicted covariance of the innovation. It may be NaN where no element reported."""
        return self._each(_innovation_cov)

    @property
    def nis(self) -> PerSensor:
        """The normalised innovation squared, before gating, over the elements present."""
        return self._each(lambda report: report.nis)

    @property
    def used(self) -> PerSensor:
        """For each element of a reading, whether it was present and passed the gate."""
        return self._each(lambda report: report.used)

    @property
    def mode_probabilities(self) -> Float[Array, "*batch modes"]:
        """For `IMM`: the probability of each mode, after the update."""
        return self._extra("mode_probabilities", "IMM")

    @property
    def effective_size(self) -> Float[Array, "*batch"]:
        """For `ParticleFilter`: the effective number of particles, after the update."""
        return self._extra("effective_size", "ParticleFilter")

    def _each(self, pick: Callable[[InnovationReport], Array]) -> Any:
        values = {name: pick(report) for name, report in self._reports.items()}
        return values if self._named else values[ONLY]

    def _extra(self, name: str, owner: str) -> Array:
        if self._extras is None or name not in self._extras:
            raise AttributeError(f"Only the results of {owner} have {name}.")
        return self._extras[name]


@jax.jit
def _innovation_cov(report: InnovationReport) -> Array:
    return over_batch(lambda cov: cov.limit(), report.nis.ndim)(report.cov)


class Diagnostics(AbstractDiagnostics):
    """What `update` says of one row.

    Attributes:
        log_likelihood: The log density of the elements used, given the belief before them.
    """

    log_likelihood: Float[Array, "*batch"]

    _repr_shown = ("status", *_PER_ROW)


class FilterResult(AbstractTrack, AbstractDiagnostics):
    """Each row's belief given the readings up to it.

    Attributes:
        beliefs: The stack of all rows' beliefs, in the method's own form.
        predicted: The same, before each row's readings.
        final: The last belief. As the next call's prior, with `t0=` and `k0=`, it continues the run.
            To forecast, pass the whole result.
        log_likelihood: The log density of all the elements used.
        row_log_likelihood: Each row's share of it.
    """

    predicted: AnyBelief
    final: AnyBelief
    log_likelihood: Float[Array, "*batch"]
    row_log_likelihood: Float[Array, "*batch T"]

    _repr_shown = ("status", "mean", "cov", "predicted_mean", "predicted_cov", *_PER_ROW)
    _repr_hidden = ("beliefs", "predicted")

    @property
    def predicted_mean(self) -> Float[Array, "*batch T size"]:
        """Each row's mean before its readings."""
        return self.predicted.mean

    @property
    def predicted_cov(self) -> Float[Array, "*batch T n n"]:
        """Each row's covariance before its readings."""
        return self.predicted.cov


class SmoothResult(AbstractTrack):
    """Each row's belief given later readings too: for a Gaussian method, the RTS smoother's.

    Attributes:
        beliefs: The stack of all rows' beliefs.
        lag_one_cov: The covariance of row `k + 1` with row `k`, for `T - 1` rows.
        filtered: The forward pass; the last one, if the smoother iterated.
    """

    lag_one_cov: Float[Array, "*batch T-1 n n"]
    filtered: FilterResult

    @property
    def log_likelihood(self) -> Float[Array, "*batch"]:
        """The log density of all the elements used, from the forward pass."""
        return self.filtered.log_likelihood


class Paths(AbstractResult):
    """Draws from the posterior over whole paths.

    Attributes:
        states: One path along each entry of the first axis.
        filtered: The forward pass that they were drawn from.
    """

    states: Float[Array, "*batch paths T size"]
    filtered: FilterResult


def reports_of(result: AbstractDiagnostics) -> dict[str, InnovationReport]:
    return result._reports


def has_named_reports(result: AbstractDiagnostics) -> bool:
    return result._named
