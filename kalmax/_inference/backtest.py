"""Predictions of the readings from every row of a log, and how good they were."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree
from scipy.special import ndtri

from .._checks.arrays import as_fraction, check_count, check_size
from .._data.stamps import Time
from .._data.times import TimesLike
from .._display.tables import Report, Table
from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.information import may_be_flat
from .._engine.compiled import compiled, raising
from .._engine.method import AbstractMethod, predict_into
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.status import AbstractResult, Code, first_failure, nan_if_failed, raise_if_failed
from .._jax.masked_gradients import HARMLESS
from .._jax.trees import is_traced
from .._linalg import diagonal
from .._model.model import Model, PerSensor, Readings, as_given, sensors_of
from .._model.sensors import present_in
from .._model.values import Inputs, per_row_values
from .._spaces.spaces import as_space
from .arguments import run_over
from .fitted import Moments, UnreadRow, hidden_by_gaps, with_infinite_variances

# A longer table shows this many horizons, spread evenly in their logarithm.
_SHOWN_HORIZONS = 12
_SHOWN_ELEMENTS = 6


class Backtest(Report, AbstractResult):
    """Predictions from every row, and their scores. It prints as a table.

    Entry `[k, j]` is for row `k + j + 1`, given the rows up to `k`. It is NaN past the last row. With
    named sensors, each attribute but `level` is a dict.

    Attributes:
        measurement_mean: The predicted reading, of shape `(T, horizon, m)`.
        measurement_cov: Its covariance, sensor noise included.
        error: The reading less its prediction, in the sensor's space. It is NaN where the reading is
            missing, and where a flat prior has not yet been narrowed enough to predict it.
        rmse: The root mean square of the errors, of shape `(horizon, m)`; NaN where there are none.
        coverage: The share of them that lie within the predicted interval, shaped alike.
        count: How many errors each score rests on.
        level: The probability of that interval, and so the coverage of an honest model.
    """

    measurement_mean: PerSensor
    measurement_cov: PerSensor
    error: PerSensor
    rmse: PerSensor
    coverage: PerSensor
    count: PerSensor
    level: Float[Array, "*batch"]

    def _parts(self) -> list[str | Table] | None:
        if is_traced(self) or self.status.code.ndim:
            return None
        if not self.ok:
            return [f"The backtest has no scores. {self.status}"]
        parts: list[str | Table] = [f"Backtest: an honest model covers {100 * self.level:.4g}%"]
        scores = self.rmse, self.coverage, self.count
        if not isinstance(self.rmse, dict):
            return parts + _table("y", *map(np.asarray, scores))
        for name in self.rmse:
            parts += ["", *_table(name, *(np.asarray(score[name]) for score in scores))]
        return parts


def _table(
    name: str, rmse: np.ndarray, coverage: np.ndarray, count: np.ndarray
) -> list[str | Table]:
    horizon, size = rmse.shape
    ahead = np.arange(1, horizon + 1)
    if horizon > _SHOWN_HORIZONS:
        ahead = np.unique(np.geomspace(1, horizon, _SHOWN_HORIZONS).round().astype(int))
    shown = range(min(size, _SHOWN_ELEMENTS))
    header = ["rows ahead"]
    for i in shown:
        header += [f"{name}[{i}] RMSE" if size > 1 else f"{name} RMSE", "covered"]

    def cells(j: int, i: int) -> list[str]:
        return (
            [f"{rmse[j, i]:#.4g}".rstrip("."), f"{coverage[j, i]:.1%}"]
            if count[j, i]
            else ["-", "-"]
        )

    rows = [[str(h), *(cell for i in shown for cell in cells(h - 1, i))] for h in ahead]
    more = [f"See `rmse` and `coverage` for all {size} elements."] if size > len(shown) else []
    return [Table(header, rows), *more]


def backtest(
    model: Model,
    ys: Readings,
    method: AbstractMethod | None = None,
    *,
    horizon: int,
    level: float = 0.95,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    throw: bool = True,
) -> Backtest:
    """Forecast the readings from every row of a log, and score the forecasts by how far they look.

    Each forecast is what `forecast` gives from a filter that stopped at that row. It knows the times
    and inputs of the rows ahead, but none of their readings, so it is also a test of an outage.
    Readings that a gate rejects are scored too, so that any two models are judged on the same ones.

    Args:
        model: As in `filter`.
        ys: As in `filter`.
        method: As in `filter`.
        horizon: How many rows ahead to predict, up to the number of rows. Time and memory grow in
            proportion to it.
        level: The probability within the interval that `coverage` tests, for a Gaussian of the
            predicted mean and variance.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        key: As in `filter`.
        missing: As in `filter`.
        throw: As in `filter`. After a failure, the predictions and scores are NaN.

    Returns:
        A `Backtest`, with each prediction and its `error`, and the `rmse` and `coverage` by horizon.

    Examples:
        A random walk predicts that nothing will change, so it lags behind a ramp:

        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 0))
        >>> print(kx.backtest(model, [0.0, 1.5, 3.0, 4.5, 6.0], horizon=2))
        Backtest: an honest model covers 95%
        rows ahead  y RMSE  covered
        1            1.500   100.0%
        2            3.000     0.0%
    """
    horizon = check_count(horizon, "horizon")
    level = as_fraction(level, "level")
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    rows = run.timeline.length
    if horizon > rows:
        raise ValueError(f"horizon counts rows, and ys has only {rows:,}; got {horizon:,}.")
    sizes = [y.shape[1] for y in run.ys.values()]
    check_size(rows=rows, horizons=horizon, numbers=sum(m * (m + 2) for m in sizes))
    with raising(throw):
        result = _backtest(run, horizon, level)
    return raise_if_failed(result, result.status, throw)


class _Prediction(NamedTuple):
    """Of one sensor's reading."""

    mean: Float[Array, "*batch size"]
    cov: Float[Array, "*batch m m"]
    error: Float[Array, "*batch m"]


@compiled
def _backtest(run: Run, horizon: int, level: float) -> Backtest:
    """Beside the filter runs a queue of forecasts, so that all those of one row share its model."""

    def body(carry: PyTree, row: RowModel, _: None) -> tuple[PyTree, Code, dict[str, _Prediction]]:
        state, queue = carry
        latest = row.algorithm.belief_of(state)
        queue = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), latest, queue)
        queue, codes, predictions = jax.vmap(functools.partial(_predicted, row, has_holes))(queue)
        # At first the queue holds forecasts from before row 0, which are dropped.
        codes = jnp.where(jnp.arange(horizon) < row.index, codes, 0)
        state, _predicted_belief, result = row.algorithm.step(state, row)
        return (state, queue), first_failure(result.code, jnp.max(codes)), predictions

    run, status = run.prepare()
    has_holes = run.gaps and bool(
        jax.tree.leaves((run.timeline.inputs, per_row_values(run.model.sensor)))
    )
    belief, status = run.start(status)
    queue = jax.tree.map(lambda x: jnp.broadcast_to(x, (horizon, *jnp.shape(x))), belief)
    _, status, by_target = run.sweep(
        body, (run.algorithm.init(belief), queue), status, name="backtest"
    )
    found = {}
    for name, predictions in jax.tree.map(_by_origin, by_target).items():
        found[name] = nan_if_failed((*predictions, *_scores(predictions, level)), status.code)
    fields = (
        as_given(run.model, dict(zip(found, field, strict=True)))
        for field in zip(*found.values(), strict=True)
    )
    return Backtest(status, *fields, level=jnp.asarray(level, run.dtype))


def _predicted(
    row: RowModel, has_holes: bool, belief: AbstractBelief
) -> tuple[AbstractBelief, Code, dict[str, _Prediction]]:
    """A forecast moved into this row, and what it says of the row's readings.

    `has_holes` says whether the sensors may be given NaN at a gap, in their values or inputs.
    """
    belief, move_code = predict_into(row, belief)
    row = UnreadRow(*row)
    moments, code = row.algorithm.expect(belief, row)
    hidden = hidden_by_gaps(moments, row.ys)
    if has_holes:
        moments = _with_finite_gradient(moments, hidden, belief, row)
    stated = with_infinite_variances(moments, row, belief.mean)
    unknown = may_be_flat(belief) and jnp.isinf(lazy_cov(belief).limit_variances()).any()
    predictions = {}
    for name, (mean, cov) in stated.items():
        space = as_space(sensors_of(row.model)[name].space)
        y = row.ys[name]
        # Student's t may have no variance either, but its reading is still predicted.
        heavy_tailed = jnp.isinf(diagonal(moments[name][1])) & ~jnp.asarray(unknown)
        scored = present_in(space, y) & (heavy_tailed | ~jnp.isinf(diagonal(cov)))
        # NaN is kept out of the subtraction, and so out of its gradient.
        centre = jnp.where(jnp.isnan(mean) & jnp.isnan(y), HARMLESS, mean)
        error = space.subtract(jnp.where(jnp.isnan(y), jax.lax.stop_gradient(centre), y), centre)
        predictions[name] = _Prediction(mean, cov, jnp.where(scored, error, jnp.nan))
    return belief, jnp.int32(first_failure(move_code, jnp.where(hidden, 0, code))), predictions


def _with_finite_gradient(
    moments: Moments, hidden: Bool[Array, ""], belief: AbstractBelief, row: RowModel
) -> Moments:
    """The same moments. Where a gap hides NaN, their gradient is taken with the NaN filled in."""

    def filled(x: PyTree) -> PyTree:
        is_float = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(hidden & jnp.isnan(x), HARMLESS, x) if is_float else x

    u, sensor = jax.tree.map(filled, (row.step.u, row.model.sensor))
    row = row.with_model(sensor=sensor)._replace(step=row.step._replace(u=u))
    safe = row.algorithm.expect(belief, row)[0]

    def joined(value: Array, other: Array) -> Array:
        change = jnp.where(jnp.isfinite(other), other - jax.lax.stop_gradient(other), 0)
        return jax.lax.stop_gradient(value) + change

    return jax.tree.map(joined, moments, safe)


def _by_origin(x: Float[Array, "T horizon ..."]) -> Float[Array, "T horizon ..."]:
    """Entry `[k, j]` from entry `[k + j + 1, j]`."""
    rows, horizon = x.shape[:2]
    ahead = jnp.arange(horizon)[None, :]
    targets = jnp.arange(rows)[:, None] + ahead + 1
    return x.at[targets, ahead].get(mode="fill", fill_value=np.nan)


def _scores(
    predictions: _Prediction, level: float
) -> tuple[Float[Array, "horizon m"], Float[Array, "horizon m"], Int[Array, "horizon m"]]:
    """The RMSE, the coverage and the count."""
    scored = ~jnp.isnan(predictions.error)
    squares = jnp.where(scored, predictions.error, 0) ** 2
    variances = jnp.diagonal(predictions.cov, axis1=-2, axis2=-1)
    within = scored & (squares <= float(ndtri((1 + level) / 2)) ** 2 * variances)
    count = jnp.sum(scored, axis=0, dtype=jnp.int32)
    divisor = jnp.maximum(count, 1).astype(squares.dtype)
    mean_square = jnp.sum(squares, axis=0) / divisor
    # The root has no slope at zero, and one horizon's must not spoil the others' gradients.
    rmse = jnp.where(mean_square > 0, jnp.sqrt(jnp.where(mean_square > 0, mean_square, 1)), 0)
    coverage = jnp.sum(within, axis=0, dtype=squares.dtype) / divisor
    return jnp.where(count > 0, rmse, jnp.nan), jnp.where(count > 0, coverage, jnp.nan), count
