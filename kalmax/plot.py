"""Pictures of results. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

They need the `plot` extra. `times` labels the horizontal axis, and is the row number by default.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._analysis.innovations import one_run
from ._base.arrays import Numbers, as_numbers, check_type
from ._base.spaces import AbstractSpace, as_space
from ._data.times import TimesLike
from ._distributions.mixture import Mixture
from ._engine.results import AbstractTrack, FilterResult, SmoothResult
from ._fit.result import Fit
from ._jax.trees import over_batch
from ._monte_carlo.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "errors",
    "estimates",
    "innovations",
    "loss",
    "mixture",
    "nees",
    "nis",
    "sigmas",
    "track",
]

_TRUTH = {"color": "black", "linewidth": 1, "linestyle": "--", "label": "truth"}
_BAND = {"alpha": 0.22, "linewidth": 0}
_BOUNDS = {"color": "gray", **_BAND}


def estimates(
    result: AbstractTrack,
    index: int = 0,
    *,
    truth: Numbers | None = None,
    times: TimesLike | None = None,
    sigmas: float = 2,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of a filter's, smoother's or forecast's means, with its band and the truth.

    Args:
        result: One run of a filter, smoother or forecast.
        index: The element of the state.
        truth: The true states, shaped like the means.
        times: Each row's time, for the horizontal axis; by default its number.
        sigmas: The band's half-width, in standard deviations.
        label: The curve's name in the legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> result = kx.filter(model, [1.0, 2.0, 3.0])
        >>> kx.plot.estimates(result, truth=[1.2, 1.9, 2.7]).get_ylabel()
        'state 0'
    """
    mean, std = _moments(result)
    if mean.shape != std.shape:
        raise ValueError(
            "In a space with quaternions, means and deviations do not pair up; plot errors."
        )
    (ax, t), mean, std = _time_axes(ax, times, len(mean)), mean[:, index], std[:, index]
    (line,) = ax.plot(t, np.where(np.isnan(std), np.nan, mean), label=f"{label} ± {sigmas:g}σ")
    ax.fill_between(t, mean - sigmas * std, mean + sigmas * std, color=line.get_color(), **_BAND)
    if truth is not None:
        ax.plot(t, _states(truth, result)[:, index], **_TRUTH)
    return _finished(ax, ylabel=f"state {index}")


def errors(
    result: AbstractTrack,
    truth: Numbers,
    index: int = 0,
    *,
    space: AbstractSpace | None = None,
    times: TimesLike | None = None,
    sigmas: float = 2,
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of the estimate less the truth, within its band.

    Args:
        result: One run of a filter, smoother or forecast.
        truth: The true states, shaped like the means.
        index: The element of the error.
        space: The model's space, in which to subtract. A state with a quaternion needs it.
        times: Each row's time, for the horizontal axis; by default its number.
        sigmas: The band's half-width, in standard deviations.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> result = kx.filter(model, [1.0, 2.0, 3.0])
        >>> kx.plot.errors(result, [1.2, 1.9, 2.7]).get_ylabel()
        'error in state 0'
    """
    mean, std = _moments(result)
    if space is None and mean.shape != std.shape:
        raise ValueError("This state has a quaternion, so errors needs space=model.space.")
    error = np.asarray(over_batch(as_space(space).subtract, 1)(mean, _states(truth, result)))
    (ax, t), width = _time_axes(ax, times, len(mean)), sigmas * std[:, index]
    ax.fill_between(t, -width, width, label=f"± {sigmas:g}σ", **_BOUNDS)
    ax.plot(t, error[:, index], linewidth=1, label="error")
    return _finished(ax, ylabel=f"error in state {index}")


def track(
    result: AbstractTrack,
    indices: tuple[int, int] = (0, 1),
    *,
    truth: Numbers | None = None,
    sigmas: float = 2,
    ellipses: int = 20,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """Two elements against each other, with covariance ellipses.

    Args:
        result: One run of a filter, smoother or forecast.
        indices: The elements for the horizontal and vertical axes.
        truth: The true states, shaped like the means.
        sigmas: The ellipses' size, in standard deviations.
        ellipses: How many to draw, evenly spread over the rows.
        label: The curve's name in the legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> eye = [[1, 0], [0, 1]]
        >>> model = kx.Model(kx.Gaussian([0, 0], 1), kx.LinearDynamics(eye, 1), kx.LinearSensor(eye, 1))
        >>> result = kx.filter(model, [[0.0, 0.0], [1.0, 2.0], [2.0, 3.0]])
        >>> len(kx.plot.track(result, ellipses=2).patches)
        2
    """
    ax, pair = _axes(ax), list(indices)
    mean, cov = _moments(result)[0][:, pair], np.asarray(result.cov)[:, pair][:, :, pair]
    (line,) = ax.plot(*mean.T, linewidth=1.2, label=f"{label}, with {sigmas:g}σ ellipses")
    angles = np.linspace(0, 2 * np.pi, 65)
    for k in np.unique(np.linspace(0, len(mean) - 1, ellipses).astype(int)):
        if np.isfinite(cov[k]).all():
            sizes, directions = np.linalg.eigh(cov[k])
            outline = directions * np.sqrt(np.maximum(sizes, 0)) @ [np.cos(angles), np.sin(angles)]
            ax.fill(*(mean[k][:, None] + sigmas * outline), color=line.get_color(), **_BAND)
    if truth is not None:
        ax.plot(*_states(truth, result)[:, pair].T, **_TRUTH)
    ax.set_aspect("equal", adjustable="datalim")
    return _finished(ax, xlabel=f"state {pair[0]}", ylabel=f"state {pair[1]}")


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
    innovation, used = (_of_sensor(x, sensor)[:, index] for x in (result.innovation, result.used))
    std = _finite(np.sqrt(_of_sensor(result.innovation_cov, sensor)[:, index, index]))
    (ax, t), present = _time_axes(ax, times, len(used)), ~np.isnan(innovation)
    width = sigmas * std[present]
    ax.fill_between(t[present], -width, width, label=f"predicted ± {sigmas:g}σ", **_BOUNDS)
    predictable = np.where(np.isnan(std), np.nan, innovation)
    ax.plot(t[used], predictable[used], ".", markersize=3, label="used")
    if (rejected := present & ~used).any():
        ax.plot(t[rejected], innovation[rejected], "x", color="tab:red", label="rejected")
    return _finished(ax, ylabel=f"{sensor or ''} innovation {index}".strip())


def nees(study: Study, *, times: TimesLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """A study's mean NEES, within its 95% bounds.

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
    return _bounded(np.asarray(study.nees), study.nees_bounds, "NEES", times, ax)


def nis(
    study: Study,
    *,
    sensor: str | None = None,
    times: TimesLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A study's mean NIS for one sensor, within its 95% bounds.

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
    values, bounds = _of_sensor(study.nis, sensor), _of_sensor(study.nis_bounds, sensor)
    return _bounded(values, bounds, "NIS", times, ax)


def sigmas(
    study: Study, index: int = 0, *, times: TimesLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """One element's sample deviation over a study's trials, against what the filter claimed.

    Args:
        study: The result of `monte_carlo`.
        index: The element of the state.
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
    ax, t = _time_axes(ax, times, len(study.nees))
    ax.plot(t, np.sqrt(study.error_cov[:, index, index]), label="sample σ")
    ax.plot(t, _finite(np.sqrt(study.filter_cov[:, index, index])), "--", label="filter σ")
    ax.plot(t, np.abs(study.bias[:, index]), ":", label="|bias|")
    ax.set_ylim(bottom=0)
    return _finished(ax, ylabel=f"error in state {index}")


def mixture(
    belief: Mixture, index: int = 0, *, label: str = "mixture", ax: "Axes | None" = None
) -> "Axes":
    """A mixture's marginal density in one element, over those of its weighted components.

    Args:
        belief: One mixture, such as a `MixtureFilter`'s `final`.
        index: The element of the state.
        label: The curve's name in the legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import kalmax as kx
        >>> belief = kx.Mixture([0.3, 0.7], [[-2.0], [1.0]], [[[1.0]], [[0.5]]])
        >>> len(kx.plot.mixture(belief).lines)  # the sum, and two components
        3
    """
    check_type(belief, Mixture, "belief", "a Mixture, such as a MixtureFilter's final")
    weights, means = np.asarray(belief.weights), np.asarray(belief.means)[:, index]
    stds = np.sqrt(np.asarray(belief.covs)[:, index, index])
    shown = (weights > 1e-6 * weights.max()) & (stds > 0)
    weights, means, stds = weights[shown], means[shown], stds[shown]
    x = np.linspace(np.min(means - 4 * stds), np.max(means + 4 * stds), 2000)
    z = (x[:, None] - means) / stds
    parts = weights / (stds * np.sqrt(2 * np.pi)) * np.exp(-(z**2) / 2)
    ax, heaviest = _axes(ax), np.argsort(-weights)[:50]
    (line,) = ax.plot(x, parts.sum(axis=1), label=label)
    ax.plot(x, parts[:, heaviest], color=line.get_color(), linewidth=0.6, alpha=0.4)
    ax.update_datalim([(x[0], 0)])
    return _finished(ax, xlabel=f"state {index}", ylabel="density")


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
    ax = _axes(ax)
    ax.plot(np.asarray(fit.history), marker="." if fit.iterations < 100 else None, label=label)
    ax.set(xlabel="step", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    if label is not None:
        ax.legend(framealpha=0.85)
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("kalmax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, np.nan)


def _moments(result: AbstractTrack) -> tuple[np.ndarray, np.ndarray]:
    mean = np.asarray(result.mean)
    if mean.ndim != 2:
        raise ValueError(f"result must be one run, with a mean for each row; got {mean.shape}.")
    return mean, _finite(np.asarray(result.std))


def _states(truth: Any, result: AbstractTrack) -> np.ndarray:
    states = np.asarray(as_numbers(truth, "truth"))
    states, shape = states.reshape(len(states), -1), result.mean.shape
    if states.shape != shape:
        raise ValueError(f"truth must have shape {shape}, like the means; got {states.shape}.")
    return states


def _time_axes(ax: "Axes | None", times: Any, rows: int) -> tuple["Axes", np.ndarray]:
    t = np.arange(rows) if times is None else np.asarray(getattr(times, "t", times))
    if t.shape != (rows,):
        raise ValueError(f"times must have {rows} rows, like the result; got shape {t.shape}.")
    ax = _axes(ax)
    ax.set_xlabel("row" if times is None else "time")
    return ax, t


def _of_sensor(values: Any, sensor: str | None) -> np.ndarray:
    names = list(values) if isinstance(values, dict) else [None]
    if sensor not in names and (sensor is not None or len(names) > 1):
        raise ValueError(f"sensor must be one of {names}; got {sensor!r}.")
    return np.asarray(values[sensor or names[0]] if isinstance(values, dict) else values)


def _bounded(
    values: np.ndarray, bounds: np.ndarray, name: str, times: Any, ax: "Axes | None"
) -> "Axes":
    (ax, t), live = _time_axes(ax, times, len(values)), bounds[:, 1] > 0
    ax.fill_between(t[live], *bounds[live].T, label="95% bounds", **_BOUNDS)
    ax.plot(t[live], values[live], linewidth=1, label=f"mean {name}")
    if live.any() and np.max(values) > 10 * np.max(bounds):
        ax.set_yscale("log")
    return _finished(ax, ylabel=name)


def _finished(ax: "Axes", **labels: str) -> "Axes":
    ax.set(**labels)
    ax.legend(framealpha=0.85)
    return ax
