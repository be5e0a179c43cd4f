"""What the sensors should read, under the beliefs that a run has found."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._checks.arrays import Numbers, check_type
from .._data.clock import Clock
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import AbstractBelief
from .._engine.compiled import compiled, raising
from .._engine.estimates import as_frame, columns_of_estimates
from .._engine.method import AbstractMethod
from .._engine.results import AbstractTrack, FilterResult, SmoothResult, clock_of, reports_of
from .._engine.row import RowModel
from .._engine.run import Run, belief_dtype
from .._engine.timeline import Timeline
from .._engine.unread_inputs import warn_if_unread
from .._failures.status import (
    AbstractResult,
    Code,
    Status,
    first_failure,
    followed_by,
    raise_if_failed,
)
from .._jax.host import on_host
from .._jax.trees import replaced, tree_where
from .._linalg import all_finite
from .._markers.markers import resolve
from .._model.dynamics import LinearDynamics
from .._model.joint import is_tied_to_process, untied_from_process
from .._model.model import (
    ONLY,
    Model,
    PerSensor,
    as_given,
    require_model,
    sensor_label,
    sensors_of,
)
from .._model.noisy_function import NoisyFunction
from .._model.sensors import infinite_variances, raw_sensor_function
from .._model.superposition import with_one_part
from .._model.values import Inputs
from .._spaces.labels import StateLabels, as_names, numbered
from .._spaces.spaces import as_space
from .arguments import choose_method

if TYPE_CHECKING:
    import pandas as pd

Moments = dict[str, tuple[Array, Array]]
SensorLabels = tuple[tuple[str, StateLabels], ...]


class Fitted(AbstractResult):
    """What each sensor should read at each row.

    Attributes:
        measurement_mean: The mean of each row's reading; a dict for named sensors.
        measurement_cov: Its covariance, sensor noise included.
    """

    measurement_mean: PerSensor
    measurement_cov: PerSensor
    _clock: Clock | None
    _sensors: SensorLabels = eqx.field(static=True)

    def to_frame(
        self,
        index: Numbers | None = None,
        names: Iterable[str] | Mapping[str, Iterable[str]] | None = None,
        level: float = 0.95,
    ) -> "pd.DataFrame":
        """The readings to expect, laid out as by a filter's `to_frame`. It needs pandas.

        Args:
            index: A label for each row, such as its date; by default its number.
            names: A name for each element of a reading; for named sensors, a dict of those. By default
                a reading has its sensor's name, or else `y`.
            level: The probability within each interval, for a Gaussian of this mean and covariance.

        Returns:
            A frame with the columns `(name, "mean" | "std" | "lower" | "upper")`.
        """
        moments, given, sensors = (
            (self.measurement_mean, self.measurement_cov),
            names,
            self._sensors,
        )
        if not (named := isinstance(self.measurement_mean, dict)):
            moments, given = [{ONLY: x} for x in moments], {ONLY: names}
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not given.keys() <= dict(sensors).keys():
            raise ValueError(f"names must be a dict, by the sensors {list(dict(sensors))}.")
        columns = {}
        for sensor, labels in sensors:
            mean, cov, stem = moments[0][sensor], moments[1][sensor], sensor if named else "y"
            own = given.get(sensor)
            if own is None:
                own = [stem] if mean.shape[-1] == 1 else numbered(mean.shape[-1], stem)
            std = jnp.sqrt(jnp.maximum(jnp.diagonal(cov, axis1=-2, axis2=-1), 0))
            more = columns_of_estimates(
                mean, std, lambda cov=cov: cov, labels, as_names(own), level
            )
            if named:  # A rotation's deviations have names that another sensor's may have too.
                known = set(as_names(own))
                more = {(n if n in known else f"{stem}_{n}", x): v for (n, x), v in more.items()}
            if shared := sorted({name for name, _ in columns.keys() & more.keys()}):
                raise ValueError(f"names must differ between sensors; got {shared} more than once.")
            columns |= more
        return as_frame(columns, index, self._clock)


def sensor_labels(model: Model) -> SensorLabels:
    return tuple((n, StateLabels.of(as_space(s.space), None)) for n, s in sensors_of(model).items())


def as_fitted(status: Status, model: Model, moments: Moments, clock: Clock | None) -> Fitted:
    mean, cov = (as_given(model, {n: m[i] for n, m in moments.items()}) for i in (0, 1))
    return Fitted(status, mean, cov, clock, sensor_labels(model))


def fitted(
    model: Model,
    result: AbstractTrack,
    method: AbstractMethod | None = None,
    *,
    predicted: bool = False,
    part: int | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Fitted:
    """What each sensor should read at every row, gaps included, under a result's beliefs.

    A smoother's result fills gaps. With `predicted`, the covariance is that of the innovation, so it gives
    the bounds that a reading would have been held to. Otherwise it is that of a fresh reading of the
    same state, whose noise is independent of all the others.

    Where a gap hides NaN in a sensor's own values or inputs, what depends on them is NaN.

    Args:
        model: The model that gave the result; or one of the same state, with other sensors.
        result: What `filter`, `smooth` or `forecast` gave.
        method: How to carry a belief through a nonlinear sensor; by default as in `filter`.
        predicted: Use each row's belief from before its readings.
        part: For a model made by `models.superpose`, the number of one part. The result is then what
            that part adds to the reading, without any noise.
        times: As in `filter`; by default the result's own.
        inputs: As in `filter`. A result does not keep them, so give them if a sensor reads them.
        t0: As in `filter`, along with `times`.
        k0: As in `filter`; by default the result's own.
        key: As in `filter`.
        throw: As in `filter`.

    Returns:
        The `measurement_mean` and `measurement_cov` at each row.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Information.flat(1), kx.LinearDynamics(1, 2), kx.LinearSensor(1, 1))
        >>> filled = kx.fitted(model, kx.smooth(model, [2.0, float("nan"), 8.0]))
        >>> print(filled.measurement_mean[:, 0].round(2), filled.measurement_cov[1].round(2))
        [3. 5. 7.] [[2.5]]
    """
    require_model(model)
    check_one_run(result)
    _check_size(model, result)
    forward = result.filtered if isinstance(result, SmoothResult) else result
    beliefs, gaps = result.beliefs, {}
    if isinstance(forward, FilterResult):
        beliefs = forward.predicted if predicted else beliefs
        gaps = {name: report.innovation for name, report in reports_of(forward).items()}
    elif hasattr(result, "measurement_mean"):
        predicted = True  # A forecast's beliefs have seen no reading.
    elif predicted:
        raise ValueError(f"predicted=True needs a filter's result; got {type(result).__name__}.")
    length = jax.tree.leaves(beliefs)[0].shape[0]
    timeline, leads = _timeline(clock_of(result), length, times, inputs, t0, k0)
    warn_if_unread(timeline.inputs, model, method=method)
    model = model if part is None else with_one_part(model, part)
    method, key = choose_method(model, beliefs, method, key)
    # Nothing moves here, so the dynamics are spared their checks on the rows.
    model = replaced(model, prior=model.prior, dynamics=LinearDynamics(1, 0))
    if not predicted or part is not None:
        model = untied_from_process(model)
    run = Run(model, method, {}, timeline, key, False, belief_dtype(beliefs))
    with raising(throw):
        found = _fitted(run, result.status, leads, beliefs, gaps)
    return raise_if_failed(found, found.status, throw)


def check_one_run(result: Any) -> None:
    check_type(result, AbstractTrack, "result", "what filter, smooth or forecast gave")
    if result.status.code.ndim:
        raise ValueError("result is a batch of runs. Use jax.vmap to take each in turn.")


def _check_size(model: Model, result: AbstractTrack) -> None:
    sizes = eqx.filter_eval_shape(lambda m, r: (resolve(m.prior).mean, r.mean[0]), model, result)
    if sizes[0].shape != sizes[1].shape:
        raise ValueError(
            f"The model's state has {sizes[0].size} elements, but the result's has {sizes[1].size}."
        )


def _timeline(
    clock: Clock | None, length: int, times: Any, inputs: Any, t0: Any, k0: Any
) -> tuple[Timeline, Any]:
    """The rows, and whether a transition led to the first."""
    if clock is None and times is None and k0 is None:
        raise ValueError(
            "This result does not say when its rows were, as one loaded from a file may not. "
            "Give the run's times=, t0= and k0=; or k0=0, if it had none of them."
        )
    if clock is None or times is not None or t0 is not None:
        first = k0 if k0 is not None else 0 if clock is None else clock.k0
        timeline = Timeline(length, times, inputs, t0, first)
        return timeline, np.asarray(timeline.leads)
    timeline = Timeline(length, None, inputs, None, clock.k0 if k0 is None else k0)
    return timeline.on(clock), on_host(clock.leads) != 0


class UnreadRow(RowModel):
    """A row whose sensors have a finite variance in place of an infinite one."""

    def raw_sensors(self, x: Array) -> dict[str, NoisyFunction]:
        return {
            name: raw_sensor_function(
                each, sensor_label(self.model, name), self.step, x, self.space
            )
            for name, each in sensors_of(self.model).items()
        }

    def sensors(self, x: Float[Array, " size"]) -> dict[str, NoisyFunction]:
        functions = self.raw_sensors(x).items()
        return {
            n: f._replace(code=first_failure(f.code, infinite_variances(f)[1]))
            for n, f in functions
        }


@compiled
def _fitted(
    run: Run,
    before: Status,
    leads: Bool[Array, ""],
    beliefs: AbstractBelief,
    innovations: dict[str, Array],
) -> Fitted:
    def body(_: None, row: RowModel, extra: Any) -> tuple[None, Code, Moments]:
        row, (stored, innovations) = UnreadRow(*row), extra
        belief, start_code = row.algorithm.start(row.model, stored, row.subkey(0))
        moments, code = expected = row.algorithm.expect(belief, row)
        if is_tied_to_process(row.model):
            alone = row.algorithm.expect(belief, row._replace(model=untied_from_process(row.model)))
            moments, code = tree_where(leads | (row.index > 0), expected, alone)
        code = jnp.where(hidden_by_gaps(moments, innovations), 0, code)
        moments = with_infinite_variances(moments, row, belief.mean)
        return None, first_failure(start_code, code), moments

    run, status = run.prepare()
    status, extra = followed_by(before, status), (beliefs, innovations)
    _, status, moments = run.sweep(body, None, status, extra, name="fitted readings")
    clock = replaced(run.timeline.clock(run.dtype), leads=leads.astype(jnp.int32))
    return as_fitted(status, run.model, moments, clock)


def with_infinite_variances(moments: Moments, row: UnreadRow, x: Float[Array, " size"]) -> Moments:
    """The moments, with the variances that the row had made finite put back."""
    stated = {}
    for name, function in row.raw_sensors(x).items():
        mean, cov = moments[name]
        infinite = infinite_variances(function)[0]
        if infinite is not None:
            cov = jnp.where(np.eye(len(cov), dtype=bool) & infinite[None], jnp.inf, cov)
        stated[name] = mean, cov
    return stated


def hidden_by_gaps(moments: Moments, innovations: dict[str, Array]) -> Bool[Array, ""]:
    """Whether some sensor has no moments at this row, and each such had a gap in its reading."""
    undefined, gaps = [], []
    for name, (mean, cov) in moments.items():
        undefined.append(~all_finite(mean) | jnp.isnan(cov).any())
        gaps.append(jnp.isnan(innovations[name]).any() if name in innovations else False)
    undefined, gaps = jnp.array(undefined), jnp.array(gaps)
    return undefined.any() & jnp.all(gaps | ~undefined)
