"""Pictures of a Monte Carlo study."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks.arrays import check_type
from .._data.times import TimesLike
from .._monte_carlo.study import Study, is_outside, row_limits, study_labels
from ._axes import BOUNDS, finished, finite, in_cov, of_sensor, time_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def nees(study: Study, *, times: TimesLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """A study's mean NEES, within its 95% bounds and the wider limits that its verdict tests.

    It marks the rows that the study's report counts: those outside the bounds, and those that failed.

    Args:
        study: The result of `monte_carlo`.
        times: Each row's time, for the horizontal axis; by default its number.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> study = kx.monte_carlo(jax.random.key(0), model, trials=200, steps=5)
        >>> kx.plot.nees(study).get_ylabel()
        'NEES'
    """
    _check_study(study)
    return _bounded(
        np.asarray(study.nees), study.nees_bounds, row_limits(study)[0], "NEES", times, ax
    )


def nis(
    study: Study,
    *,
    sensor: str | None = None,
    times: TimesLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A study's mean NIS for one sensor, with the bounds, limits and marks of `nees`.

    Args:
        study: The result of `monte_carlo`.
        sensor: The sensor's name, if the model has several.
        times: Each row's time, for the horizontal axis; by default its number.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> study = kx.monte_carlo(jax.random.key(0), model, trials=200, steps=5)
        >>> kx.plot.nis(study).get_ylabel()
        'NIS'
    """
    _check_study(study)
    values, bounds = of_sensor(study.nis, sensor), of_sensor(study.nis_bounds, sensor)
    return _bounded(values, bounds, of_sensor(row_limits(study)[1], sensor), "NIS", times, ax)


def sigmas(
    study: Study, index: int | str = 0, *, times: TimesLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """One element's sample deviation over a study's trials, against what the filter claimed.

    Args:
        study: The result of `monte_carlo`.
        index: The element of the covariance, or its name.
        times: Each row's time, for the horizontal axis; by default its number.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> study = kx.monte_carlo(jax.random.key(0), model, trials=200, steps=5)
        >>> kx.plot.sigmas(study).get_ylabel()
        'error in state 0'
    """
    _check_study(study)
    index, name = in_cov(study_labels(study), index, study.bias.shape[-1])
    ax, t = time_axes(ax, times, len(study.nees))
    ax.plot(t, np.sqrt(study.error_cov[:, index, index]), label="sample σ")
    ax.plot(t, finite(np.sqrt(study.filter_cov[:, index, index])), "--", label="filter σ")
    ax.plot(t, np.abs(study.bias[:, index]), ":", label="|bias|")
    ax.set_ylim(bottom=0)
    return finished(ax, ylabel=f"error in {name}")


def _check_study(study: Any) -> None:
    wanted = "the result of monte_carlo. For one run, use plot.errors or plot.innovations"
    check_type(study, Study, "study", wanted)


def _bounded(
    values: np.ndarray,
    bounds: np.ndarray,
    limits: np.ndarray,
    name: str,
    times: Any,
    ax: "Axes | None",
) -> "Axes":
    (ax, t), live = time_axes(ax, times, len(values)), bounds[:, 1] > 0
    ax.fill_between(t[live], *bounds[live].T, label="95% bounds", **BOUNDS)
    ax.plot(t[live], values[live], linewidth=1, label=f"mean {name}")
    ax.plot(t[live], limits[live], "--", color="gray", linewidth=0.8, label=["test's limits", None])
    marks = {"outside the bounds": (bounds, ".", "tab:orange"), "failed": (limits, "x", "tab:red")}
    for label, (interval, marker, color) in marks.items():
        if count := np.sum(rows := live & is_outside(values, interval)):
            label = f"{count:,} row{'s' * bool(count > 1)} {label}"
            ax.plot(t[rows], values[rows], marker, color=color, markersize=4, label=label)
    if live.any() and np.max(values) > 10 * np.max(bounds):
        ax.set_yscale("log")
    return finished(ax, ylabel=name)
