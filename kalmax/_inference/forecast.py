"""Prediction over rows that have no readings."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._checks.arrays import as_numbers
from .._data.clock import ROWS
from .._data.stamps import Time, read_stamps
from .._data.times import Times, TimesLike, has_lead
from .._distributions.belief import AbstractBelief
from .._engine.compiled import compiled
from .._engine.method import AbstractMethod, predict_into
from .._engine.results import (
    AbstractTrack,
    FilterResult,
    SmoothResult,
    clock_of,
    labelled,
    with_clock,
)
from .._engine.row import RowModel
from .._engine.run import Run, belief_dtype
from .._engine.timeline import Timeline, count_rows
from .._failures.causes import Cause
from .._failures.status import Code, first_failure, nan_if_failed, raise_if_failed, with_failure
from .._jax.dependence import with_dependence
from .._jax.host import on_host
from .._jax.trees import is_traced, replaced
from .._model.model import Model, PerSensor
from .._model.values import Inputs
from .arguments import check_start, choose_method, warn_of_mistakes
from .fitted import Fitted, SensorLabels, as_fitted, check_one_run, sensor_labels


class Forecast(AbstractTrack):
    """The states and readings to expect. Row 0 is one step after the belief.

    Attributes:
        beliefs: The stack of all rows' beliefs.
        measurement_mean: The mean of each row's reading; a dict for named sensors.
        measurement_cov: Its covariance, sensor noise included.
    """

    measurement_mean: PerSensor
    measurement_cov: PerSensor
    _sensors: SensorLabels = eqx.field(static=True, default=())

    @property
    def readings(self) -> Fitted:
        """The readings alone, whose `to_frame` gives their intervals."""
        moments = self.measurement_mean, self.measurement_cov
        return Fitted(self.status, *moments, self._clock, self._sensors)

    @property
    def times(self) -> Float[Array, "*batch T"] | None:
        """Each row's `step.t`, if the rows have times."""
        clock = clock_of(self)
        return None if clock is None or clock.is_surely(ROWS) else clock.t


def forecast(
    model: Model,
    belief: AbstractBelief | FilterResult | SmoothResult,
    method: AbstractMethod | None = None,
    *,
    steps: int | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Forecast:
    """Move a belief on through rows without readings.

    From a filter's result, the rows go on from its last: `step.k` and `step.t` run on, and `steps` are
    spaced by the median of its own steps. A bare belief knows none of that, so its rows count from 0 and
    are one unit of time apart, unless `times`, `t0` and `k0` say otherwise.

    Args:
        model: As in `filter`. Its prior is not used.
        belief: Where to start: the result of `filter` or `smooth`, or a belief.
        method: As in `filter`.
        steps: The number of rows; `times` or `inputs` may stand in for it.
        times: As in `filter`. From a bare belief, if the model reads `step.t`, give dates as a `Times`
            with `start`.
        inputs: As in `filter`.
        t0: The time of the belief. A bare one needs it with `times`; without, it is `k0 - 1`.
        k0: The number of the first row. From a bare belief it is by default 0; or, without `times`, the
            next after `t0`.
        key: As in `filter`.
        throw: As in `filter`.

    Returns:
        Each row's `mean` and `cov`, and those of its reading. Row 0 is one step after the belief.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> ahead = kx.forecast(model, kx.Gaussian(5, 1), steps=3)
        >>> print(ahead.cov[:, 0, 0].round(2), ahead.measurement_cov[:, 0, 0].round(2))
        [2. 3. 4.] [3. 4. 5.]
        >>> result = kx.filter(model, [4.0, 6.0], times=[10.0, 10.5])
        >>> print(kx.forecast(model, result, steps=2).times)
        [11.  11.5]
    """
    if isinstance(belief, FilterResult | SmoothResult):
        check_one_run(belief)
        result = belief.filtered if isinstance(belief, SmoothResult) else belief
        times, t0, k0 = _after(result, count_rows(steps, times, inputs), times, t0, k0)
        belief = cast(AbstractBelief, result.final)
    check_start(model, belief)
    if k0 is None and t0 is not None and times is None:
        t0, k0 = _from_row(t0)
    numbered, k0 = k0 is not None, 0 if k0 is None else k0
    lead = k0 - 1 if t0 is None and times is None else t0
    timeline = Timeline(count_rows(steps, times, inputs), times, inputs, lead, k0)
    if not timeline.leads:
        raise ValueError("With times, forecast needs t0: the time at which the belief holds.")
    method, key = choose_method(model, belief, method, key)
    if key is not None and not numbered:
        # Else it would repeat the draws of the filter's first rows.
        key = jax.random.fold_in(key, 2)
    run = Run(replaced(model, prior=belief), method, {}, timeline, key, False, belief_dtype(belief))
    warn_of_mistakes(run, inputs=inputs)
    result = _forecast_on_dates(run) if _are_dates(times) else _forecast(run)
    return raise_if_failed(result, result.status, throw)


def _after(result: FilterResult, steps: int, times: Any, t0: Any, k0: Any) -> tuple[Any, Any, Any]:
    """`times`, `t0` and `k0` for the rows that follow a result's."""
    if (clock := clock_of(result)) is None:
        raise ValueError(
            "This result does not say when its rows were, as one loaded from a file may not. "
            "Forecast from its `final`, with the next row's number as k0=, and times= and t0= if "
            "the run had times."
        )
    following = on_host(clock.k0) + len(result.row_log_likelihood)
    if is_traced(clock.kind) and t0 is not None:
        # Only rows without times may go on from a t0 alone.
        t0 = t0 if times is not None else jnp.where(clock.kind == ROWS, t0, jnp.nan)
        return times, t0, following if k0 is None and times is not None else k0
    if is_traced(clock.kind) and times is None and k0 is not None:
        # Rows without times follow their numbers.
        clock = replaced(
            clock, t=jnp.where(clock.kind == ROWS, clock.t + (k0 - following), clock.t)
        )
    if clock.is_surely(ROWS):
        if times is None:
            return None, t0, following if k0 is None and t0 is None else k0
        if _are_dates(times) and t0 is None:
            raise ValueError(
                "The filter was given no times, so these dates need t0: its last row's."
            )
        led = isinstance(times, Times) and has_lead(times)
        t0 = following - 1 if t0 is None and not led else t0
    elif times is not None:
        times, t0 = clock.followed_by(times, t0), None
    elif t0 is None:
        times = clock.onward(steps)
    else:
        raise ValueError("This result has times, so t0 needs times= too; or leave t0 out.")
    return times, t0, following if k0 is None else k0


def _are_dates(times: Any) -> bool:
    if times is None or isinstance(times, Times) or is_traced(times):
        return False
    return read_stamps(times, "times").values.dtype.kind == "M"


@compiled
def _forecast_on_dates(run: Run) -> Forecast:
    """Dates count `step.t` from their own first, so a forecast that depends on it would be wrong."""
    assert run.timeline.times is not None

    def at(t: Array) -> Forecast:
        return _ahead(eqx.tree_at(lambda run: run.timeline.times.t, run, t))

    result, dependent = with_dependence(at, run.timeline.times.t)
    if not any(jax.tree.leaves(with_clock(dependent, None))):
        return result
    status = with_failure(result.status, Cause.START)
    return replaced(nan_if_failed(result, Cause.START), status=status)


def _from_row(t0: Any) -> tuple[Any, Any]:
    """`t0` and `k0`. Time is the row's number here, so a fraction would cut the first step short."""
    t0 = as_numbers(t0, "t0")
    if is_traced(t0):
        t0 = jnp.where(t0 % 1 == 0, t0, jnp.nan)
    elif np.any(np.asarray(t0) % 1):
        raise ValueError(f"Without times, t0 must be a row's number; got {t0}. Give times= too.")
    return t0, (t0 + 1).astype(int)


def _ahead(run: Run) -> Forecast:
    def body(belief: AbstractBelief, row: RowModel, _: None) -> tuple[Any, Code, Any]:
        belief, code = predict_into(row, belief)
        moments, sensor_code = row.algorithm.expect(belief, row)
        belief = row.algorithm.carried(belief)
        return belief, first_failure(code, sensor_code), (row.algorithm.record(belief), moments)

    run, status = run.prepare()
    belief, status = run.start(status)
    belief = run.algorithm.carried(belief)
    _, status, (beliefs, moments) = run.sweep(body, belief, status, name="forecast")
    readings, sensors = as_fitted(status, run.model, moments, None), sensor_labels(run.model)
    result = Forecast(status, beliefs, readings.measurement_mean, readings.measurement_cov, sensors)
    return with_clock(labelled(result, run.model), run.timeline.clock(run.dtype))


_forecast = compiled(_ahead)
