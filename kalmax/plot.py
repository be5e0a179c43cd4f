"""Pictures of results. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them.

They need the `plot` extra. `times` labels the horizontal axis, and is the row number by default.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._analysis.innovations import one_run
from ._base.arrays import as_numbers, check_type
from ._base.spaces import AbstractSpace, as_space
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


def estimates(
    result: AbstractTrack,
    index: int = 0,
    *,
    truth: Any = None,
    times: Any = None,
    sigmas: float = 2,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of a filter's, smoother's or forecast's means, with its band and the truth."""
    mean, std = _moments(result)
    if mean.shape != std.shape:
        raise ValueError(
            "In a space with quaternions, means and deviations do not pair up; plot errors."
        )
    ax, t, mean, std = _axes(ax), _clock(times, len(mean)), mean[:, index], std[:, index]
    (line,) = ax.plot(t, np.where(np.isnan(std), np.nan, mean), label=f"{label} ± {sigmas:g}σ")
    ax.fill_between(t, mean - sigmas * std, mean + sigmas * std, color=line.get_color(), **_BAND)
    if truth is not None:
        ax.plot(t, _states(truth, result)[:, index], **_TRUTH)
    return _finished(ax, times, f"state {index}")


def errors(
    result: AbstractTrack,
    truth: Any,
    index: int = 0,
    *,
    space: AbstractSpace | None = None,
    times: Any = None,
    sigmas: float = 2,
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of the estimate less the truth, in the model's `space`, within its band."""
    mean, std = _moments(result)
    if space is None and mean.shape != std.shape:
        raise ValueError("This state has a quaternion, so errors needs space=model.space.")
    error = np.asarray(over_batch(as_space(space).subtract, 1)(mean, _states(truth, result)))
    ax, t = _axes(ax), _clock(times, len(mean))
    _about_zero(ax, t, sigmas * std[:, index], f"± {sigmas:g}σ")
    ax.plot(t, error[:, index], linewidth=1, label="error")
    return _finished(ax, times, f"error in state {index}")


def track(
    result: AbstractTrack,
    indices: tuple[int, int] = (0, 1),
    *,
    truth: Any = None,
    sigmas: float = 2,
    ellipses: int = 20,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """Two elements against each other, with this many evenly spread covariance ellipses."""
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
    ax.set(xlabel=f"state {pair[0]}", ylabel=f"state {pair[1]}")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(framealpha=0.85)
    return ax


def innovations(
    result: FilterResult | SmoothResult,
    index: int = 0,
    *,
    sensor: str | None = None,
    times: Any = None,
    sigmas: float = 2,
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of a sensor's innovations within its predicted band, with rejections marked."""
    result = one_run(result)
    innovation, used = (_of_sensor(x, sensor)[:, index] for x in (result.innovation, result.used))
    std = _finite(np.sqrt(_of_sensor(result.innovation_cov, sensor)[:, index, index]))
    ax, t, present = _axes(ax), _clock(times, len(used)), ~np.isnan(innovation)
    _about_zero(ax, t[present], sigmas * std[present], f"predicted ± {sigmas:g}σ")
    ax.plot(
        t[used], np.where(np.isnan(std), np.nan, innovation)[used], ".", markersize=3, label="used"
    )
    if (rejected := present & ~used).any():
        ax.plot(t[rejected], innovation[rejected], "x", color="tab:red", label="rejected")
    return _finished(ax, times, f"{sensor or ''} innovation {index}".strip())


def nees(study: Study, *, times: Any = None, ax: "Axes | None" = None) -> "Axes":
    """A study's mean NEES, within its 95% bounds."""
    return _bounded(np.asarray(study.nees), study.nees_bounds, "NEES", times, ax)


def nis(
    study: Study, *, sensor: str | None = None, times: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """A study's mean NIS for one sensor, within its 95% bounds."""
    return _bounded(
        _of_sensor(study.nis, sensor), _of_sensor(study.nis_bounds, sensor), "NIS", times, ax
    )


def sigmas(study: Study, index: int = 0, *, times: Any = None, ax: "Axes | None" = None) -> "Axes":
    """One element's sample deviation over a study's trials, against what the filter claimed."""
    ax, t = _axes(ax), _clock(times, len(study.nees))
    ax.plot(t, np.sqrt(study.error_cov[:, index, index]), label="sample σ")
    ax.plot(t, _finite(np.sqrt(study.filter_cov[:, index, index])), "--", label="filter σ")
    ax.plot(t, np.abs(study.bias[:, index]), ":", label="|bias|")
    ax.set_ylim(bottom=0)
    return _finished(ax, times, f"error in state {index}")


def mixture(
    belief: Mixture, index: int = 0, *, label: str = "mixture", ax: "Axes | None" = None
) -> "Axes":
    """A mixture's marginal density in one element, over those of its weighted components."""
    check_type(belief, Mixture, "belief", "a Mixture, such as a MixtureFilter's final")
    weights, means = np.asarray(belief.weights), np.asarray(belief.means)[:, index]
    stds = np.sqrt(np.asarray(belief.covs)[:, index, index])
    shown = (weights > 1e-6 * weights.max()) & (stds > 0)
    weights, means, stds = weights[shown], means[shown], stds[shown]
    x = np.linspace(np.min(means - 4 * stds), np.max(means + 4 * stds), 2000)
    parts = (
        weights / (stds * np.sqrt(2 * np.pi)) * np.exp(-(((x[:, None] - means) / stds) ** 2) / 2)
    )
    ax = _axes(ax)
    (line,) = ax.plot(x, parts.sum(axis=1), label=label)
    ax.plot(
        x, parts[:, np.argsort(-weights)[:50]], color=line.get_color(), linewidth=0.6, alpha=0.4
    )
    ax.set(xlabel=f"state {index}", ylabel="density")
    ax.update_datalim([(x[0], 0)])
    ax.legend(framealpha=0.85)
    return ax


def loss(fit: Fit, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """A fit's loss at each step. With gates it may jump, where their decisions are taken again."""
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
    if np.ndim(result.mean) != 2:
        raise ValueError(
            f"result must be one run, with a mean for each row; got {np.shape(result.mean)}."
        )
    return np.asarray(result.mean), _finite(np.asarray(result.std))


def _states(truth: Any, result: AbstractTrack) -> np.ndarray:
    states = np.asarray(as_numbers(truth, "truth"))
    states = states.reshape(len(states), -1)
    if states.shape != result.mean.shape:
        raise ValueError(
            f"truth must have shape {result.mean.shape}, like the means; got {states.shape}."
        )
    return states


def _clock(times: Any, rows: int) -> np.ndarray:
    t = np.arange(rows) if times is None else np.asarray(getattr(times, "t", times))
    if t.shape != (rows,):
        raise ValueError(f"times must have {rows} rows, like the result; got shape {t.shape}.")
    return t


def _of_sensor(values: Any, sensor: str | None) -> np.ndarray:
    names = list(values) if isinstance(values, dict) else [None]
    if sensor not in names and (sensor is not None or len(names) > 1):
        raise ValueError(f"sensor must be one of {names}; got {sensor!r}.")
    return np.asarray(values[sensor or names[0]] if isinstance(values, dict) else values)


def _about_zero(ax: "Axes", t: np.ndarray, width: np.ndarray, label: str) -> None:
    ax.fill_between(t, -width, width, color="gray", label=label, **_BAND)


def _bounded(
    values: np.ndarray, bounds: np.ndarray, name: str, times: Any, ax: "Axes | None"
) -> "Axes":
    ax, live = _axes(ax), bounds[:, 1] > 0
    t = _clock(times, len(values))[live]
    ax.fill_between(t, *bounds[live].T, color="gray", label="95% bounds", **_BAND)
    ax.plot(t, values[live], linewidth=1, label=f"mean {name}")
    if live.any() and np.max(values) > 10 * np.max(bounds):
        ax.set_yscale("log")
    return _finished(ax, times, name)


def _finished(ax: "Axes", times: Any, ylabel: str) -> "Axes":
    ax.set(xlabel="row" if times is None else "time", ylabel=ylabel)
    ax.legend(framealpha=0.85)
    return ax
