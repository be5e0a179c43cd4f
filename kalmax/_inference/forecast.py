"""Prediction over rows that have no readings."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from .._base.arrays import as_numbers
from .._base.causes import Cause
from .._base.status import Code, first_failure, nan_if_failed, raise_if_failed, with_failure
from .._data.stamps import Time, read_stamps
from .._data.times import Times, TimesLike
from .._distributions.belief import AbstractBelief
from .._engine.compiled import compiled
from .._engine.method import AbstractMethod, predict_into
from .._engine.results import AbstractTrack, labelled
from .._engine.row import RowModel
from .._engine.run import Run, belief_dtype
from .._engine.timeline import Timeline, count_rows
from .._jax.dependence import with_dependence
from .._jax.trees import is_traced, replaced
from .._model.model import Model, PerSensor, as_given
from .._model.values import Inputs
from .arguments import check_start, choose_method


class Forecast(AbstractTrack):
    """The states and readings to expect. Row 0 is one step after the belief.

    Attributes:
        beliefs: The stack of all rows' beliefs.
        measurement_mean: The mean of each row's reading; a dict for named sensors.
        measurement_cov: Its covariance, sensor noise included.
    """

    measurement_mean: PerSensor
    measurement_cov: PerSensor


def forecast(
    model: Model,
    belief: AbstractBelief,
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

    Args:
        model: As in `filter`. Its prior is not used.
        belief: Where to start, such as a filter's `final`.
        method: As in `filter`.
        steps: The number of rows; `times` may stand in for it.
        times: As in `filter`. If the model reads `step.t`, give dates as a `Times` with `start`.
        inputs: As in `filter`.
        t0: The time of the belief. It is needed with `times`, and is `k0 - 1` without.
        k0: The number of the first row. By default 0; or, without `times`, the next after `t0`.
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
    """
    check_start(model, belief)
    if k0 is None and t0 is not None and times is None:
        t0, k0 = _from_row(t0)
    numbered, k0 = k0 is not None, 0 if k0 is None else k0
    lead = k0 - 1 if t0 is None and times is None else t0
    timeline = Timeline(count_rows(steps, times), times, inputs, lead, k0)
    if not timeline.leads:
        raise ValueError("With times, forecast needs t0: the time at which the belief holds.")
    method, key = choose_method(model, belief, method, key)
    if key is not None and not numbered:
        # Else it would repeat the draws of the filter's first rows.
        key = jax.random.fold_in(key, 2)
    run = Run(replaced(model, prior=belief), method, {}, timeline, key, False, belief_dtype(belief))
    result = _forecast_on_dates(run) if _are_dates(times) else _forecast(run)
    return raise_if_failed(result, result.status, throw)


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
    if not any(jax.tree.leaves(dependent)):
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
    def body(belief: Any, row: RowModel, _: None) -> tuple[Any, Code, Any]:
        belief, code = predict_into(row, belief)
        moments, sensor_code = row.algorithm.expect(belief, row)
        return belief, first_failure(code, sensor_code), (row.algorithm.record(belief), moments)

    run, status = run.prepare()
    _, status, (beliefs, moments) = run.sweep(body, *run.start(status), name="forecast")
    mean, cov = (as_given(run.model, {n: m[i] for n, m in moments.items()}) for i in (0, 1))
    return labelled(Forecast(status, beliefs, mean, cov), run.model)


_forecast = compiled(_ahead)
