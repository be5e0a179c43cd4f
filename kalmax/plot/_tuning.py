"""Pictures that need no truth: of innovations, of a backtest, and of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from .._analysis.innovations import innovation_tests, one_run
from .._checks.arrays import check_type
from .._data.times import TimesLike
from .._engine.results import FilterResult, SmoothResult
from .._fit.result import Fit
from .._inference.backtest import Backtest
from ._axes import BOUNDS, axes_or_new, finished, finite, of_sensor, time_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_LEGEND = 6


def innovations(
    result: FilterResult | SmoothResult,
    index: int = 0,
    *,
    sensor: str | None = None,
    times: TimesLike | None = None,
    sigmas: float = 2,
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of a sensor's innovations within its predicted band, with rejections marked.

    Args:
        result: One successful run of `filter` or `smooth`.
        index: The element of the reading.
        sensor: The sensor's name, if the model has several.
        times: Each row's time, for the horizontal axis; by default its number.
        sigmas: The band's half-width, in standard deviations.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> result = kx.filter(model, [1.0, 2.0, 3.0])
        >>> kx.plot.innovations(result).get_ylabel()
        'innovation 0'
    """
    result = one_run(result)
    innovation, used = (of_sensor(x, sensor)[:, index] for x in (result.innovation, result.used))
    std = finite(np.sqrt(of_sensor(result.innovation_cov, sensor)[:, index, index]))
    (ax, t), present = time_axes(ax, times, len(used)), ~np.isnan(innovation)
    width = sigmas * std[present]
    ax.fill_between(t[present], -width, width, label=f"predicted ± {sigmas:g}σ", **BOUNDS)
    predictable = np.where(np.isnan(std), np.nan, innovation)
    ax.plot(t[used], predictable[used], ".", markersize=3, label="used")
    if (rejected := present & ~used).any():
        ax.plot(t[rejected], innovation[rejected], "x", color="tab:red", label="rejected")
    return finished(ax, ylabel=f"{sensor or ''} innovation {index}".strip())


def autocorrelation(
    result: FilterResult | SmoothResult,
    index: int | None = None,
    *,
    sensor: str | None = None,
    lags: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The autocorrelation of a sensor's whitened innovations, within the 95% bounds of white noise.

    A low tail that lasts for many lags does more harm to a covariance than a high one that is short.

    Args:
        result: One successful run of `filter` or `smooth`.
        index: The element of the reading; by default all, with the bounds of the one seen least.
        sensor: The sensor's name, if the model has several.
        lags: How many, counted in an element's own readings; by default the square root of their number.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> result = kx.filter(model, [5.0, -5.0] * 20)
        >>> print(kx.plot.autocorrelation(result, lags=3).get_xlabel())
        lag, in readings
    """
    counts = of_sensor(one_run(result).used, sensor).sum(axis=0)
    chosen = np.arange(len(counts)) if index is None else np.arange(len(counts))[[index]]
    lags = max(int(counts[chosen].max() ** 0.5), 1) if lags is None else lags
    tests = innovation_tests(result, lags=lags)
    named = isinstance(tests, dict)
    each = (
        {name: x.autocorrelation for name, x in tests.items()} if named else tests.autocorrelation
    )
    correlations = of_sensor(each, sensor)
    if not len(chosen := chosen[~np.isnan(correlations[0, chosen])]):
        raise ValueError(f"There are too few innovations for an autocorrelation at {lags} lags.")
    ax, width = axes_or_new(ax), ndtri(0.975) / np.sqrt(counts[chosen].min())
    ax.fill_between([0.5, lags + 0.5], -width, width, label="95% bounds if white", **BOUNDS)
    for j in chosen:
        label = f"{sensor or ''} innovation {j}".strip() if len(chosen) <= _IN_LEGEND else None
        ax.plot(np.arange(1, lags + 1), correlations[:, j], ".-", ms=3, linewidth=1, label=label)
    ax.locator_params(axis="x", integer=True)
    return finished(ax, xlabel="lag, in readings", ylabel="autocorrelation")


def backtest(
    result: Backtest,
    index: int = 0,
    *,
    sensor: str | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A backtest's RMSE by horizon, beside the deviation that the model claimed for the same errors.

    An honest model's two curves agree. Draw several models on one `ax` to compare them.

    Args:
        result: One successful run of `kalmax.backtest`.
        index: The element of the error.
        sensor: The sensor's name, if the model has several.
        label: The model's name in the legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> kx.plot.backtest(kx.backtest(model, [1.0, 2.0, 4.0, 3.0], horizon=2)).get_xlabel()
        'rows ahead'
    """
    check_type(result, Backtest, "result", "what kalmax.backtest gave")
    if result.status.code.ndim:
        raise ValueError("result is a batch. Pick one with jax.tree.map(lambda x: x[i], result).")
    if not result.ok:
        raise ValueError(f"The backtest has no scores. {result.status}")
    rmse = of_sensor(result.rmse, sensor)[:, index]
    scored = ~np.isnan(of_sensor(result.error, sensor)[:, :, index])
    variances = of_sensor(result.measurement_cov, sensor)[:, :, index, index]
    total = np.sum(variances, axis=0, where=scored)
    claimed = np.sqrt(total / np.where(scored.any(axis=0), scored.sum(axis=0), np.nan))
    ahead = np.arange(1, len(rmse) + 1)
    prefix = f"{label}: " if label else ""
    ax = axes_or_new(ax)
    (line,) = ax.plot(ahead, rmse, ".-", markersize=3, label=f"{prefix}RMSE")
    ax.plot(
        ahead,
        finite(claimed),
        ".--",
        markersize=1,
        color=line.get_color(),
        label=f"{prefix}claimed",
    )
    ax.locator_params(axis="x", integer=True)
    return finished(ax, xlabel="rows ahead", ylabel=f"{sensor or ''} error {index}".strip())


def loss(fit: Fit, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """A fit's loss at each step. With gates it may jump, where their decisions are taken again.

    Args:
        fit: The result of `fit`.
        label: The curve's name in the legend; by default there is no legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, kx.learn.positive(1.0))
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor)
        >>> kx.plot.loss(kx.fit(model, [2.0, -3.0, 1.0, -2.0])).get_ylabel()
        'loss'
    """
    ax = axes_or_new(ax)
    ax.plot(np.asarray(fit.history), marker="." if fit.iterations < 100 else None, label=label)
    ax.set(xlabel="step", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    if label is not None:
        ax.legend(framealpha=0.85)
    return ax
