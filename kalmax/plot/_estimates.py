"""Pictures of estimates, and of their errors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import erf

from .._analysis.score import carried_from, score, space_of_result
from .._checks.arrays import Numbers, as_numbers, check_type
from .._data.times import TimesLike
from .._distributions.gaussian import Gaussian
from .._distributions.mixture import Mixture
from .._engine.results import AbstractTrack, track_labels
from .._jax.trees import over_batch
from .._spaces.labels import StateLabels, mean_places, quaternion_starts
from .._spaces.own_spaces import carried_covs, deviations, own_elements, warn_of_lost_space
from .._spaces.spaces import AbstractSpace, Euclidean, as_space, tangent_size
from ._axes import BAND, BOUNDS, axes_or_new, finished, finite, in_cov, in_mean, new_axes, time_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRUTH = {"color": "black", "linewidth": 1, "linestyle": "--", "label": "truth"}
_PANELS_IN_A_COLUMN = 5


def estimates(
    result: AbstractTrack,
    index: int | str = 0,
    *,
    truth: Numbers | None = None,
    space: AbstractSpace | None = None,
    times: TimesLike | None = None,
    sigmas: float = 2,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """One element of a filter's, smoother's or forecast's means, with its band and the truth.

    Args:
        result: One run of a filter, smoother or forecast.
        index: The element of the mean, or its name. For an attitude, plot `errors`.
        truth: The true states, shaped like the means.
        space: The space of the result's covariances; by default that of its model.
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
    (index,), (name,), mean, cov = _marginal(result, [index], space)
    ax, t = time_axes(ax, times, len(mean))
    mean, std = mean[:, 0], finite(deviations(cov)[:, 0])
    (line,) = ax.plot(t, np.where(np.isnan(std), np.nan, mean), label=f"{label} ± {sigmas:g}σ")
    ax.fill_between(t, mean - sigmas * std, mean + sigmas * std, color=line.get_color(), **BAND)
    if truth is not None:
        ax.plot(t, _states(truth, result)[:, index], **_TRUTH)
    return finished(ax, ylabel=name)


def errors(
    result: AbstractTrack,
    truth: Numbers,
    index: int | str = 0,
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
        index: The element of the error, which counts as in the covariance, or its name.
        space: As in `score`.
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
    mean = _means(result)
    space = space_of_result(result, space) if isinstance(result, AbstractTrack) else as_space(space)
    std, labels = _claimed(result, space)
    index, name = in_cov(labels, index, std.shape[1])
    error = np.asarray(over_batch(space.subtract, 1)(mean, _states(truth, result)))
    (ax, t), width = time_axes(ax, times, len(mean)), sigmas * std[:, index]
    _draw_errors(ax, t, error[:, index], width, sigmas)
    return finished(ax, ylabel=f"error in {name}")


def all_errors(
    result: AbstractTrack,
    truth: Numbers | Mapping[str, Numbers] | Mapping[int, Numbers],
    *,
    states: Sequence[int | str] | None = None,
    space: AbstractSpace | None = None,
    times: TimesLike | None = None,
    truth_times: TimesLike | None = None,
    max_gap: Numbers | None = None,
    sigmas: float = 2,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> "list[Axes]":
    """Every element's error within its band, in a panel for each one that the truth covers.

    Each panel says what share of its errors lie inside. Its scale may cut off a wide band, such as
    the prior's, but never an error that leaves its band.

    Args:
        result: One successful run of a filter, smoother or forecast.
        truth: As in `score`.
        states: As in `score`.
        space: As in `score`.
        times: Each row's time, for the horizontal axis and for `truth_times`; by default its number.
        truth_times: As in `score`.
        max_gap: As in `score`.
        sigmas: The bands' half-width, in standard deviations, up to 8.
        axes: The axes to draw on, one for each panel; by default a new grid of them.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor([[1, 0]], 1)
        >>> model = kx.Model(kx.Gaussian([0, 0], 1), kx.models.constant_velocity(1, dims=1), sensor)
        >>> result = kx.filter(model, [1.0, 2.0, 3.0])
        >>> [ax.get_ylabel() for ax in kx.plot.all_errors(result, [[1, 1], [2, 1], [3, 1]])]
        ['x', 'vx']
    """
    rows = len(_means(result))
    clock = {"truth_times": truth_times, "max_gap": max_gap}
    if not 0 < sigmas <= 8:
        raise ValueError(f"sigmas must be positive, and at most 8; got {sigmas}.")
    level = float(erf(sigmas / 2**0.5))
    found = score(result, truth, states=states, space=space, times=times, level=level, **clock)
    std, labels = _claimed(result, space_of_result(result, space))
    shown, error = np.flatnonzero(found.rows).tolist(), np.asarray(found.error)
    panels = _grid(len(shown)) if axes is None else list(np.ravel(np.array(axes, object)))
    if len(panels) < len(shown):
        raise ValueError(
            f"axes must have {len(shown)} axes, one for each panel; got {len(panels)}."
        )
    for ax, i in zip(panels, shown, strict=False):
        t, width, size = time_axes(ax, times, rows)[1], sigmas * std[:, i], np.abs(error[:, i])
        _draw_errors(ax, t, error[:, i], width, sigmas)
        ax.plot(t, np.outer(width, [-1, 1]), color="black", linewidth=0.6)
        usual = np.nanquantile([size, np.where(np.isnan(size), np.nan, width)], 0.95, axis=1)
        if reach := 1.2 * max(*usual, np.max(size, where=size > width, initial=0)):
            ax.set_ylim(-reach, reach)
        ax.set_ylabel(in_cov(labels, i, std.shape[1])[1])
        inside = f"{found.coverage[i]:.1%} within ± {sigmas:g}σ, where {level:.1%} is right"
        ax.set_title(inside, fontsize="small", loc="right")
        if axes is None and i not in shown[-_columns(len(shown)) :]:
            ax.set_xlabel("")
    return panels[: len(shown)]


def track(
    result: AbstractTrack,
    indices: tuple[int | str, int | str] = (0, 1),
    *,
    truth: Numbers | None = None,
    space: AbstractSpace | None = None,
    sigmas: float = 2,
    ellipses: int = 20,
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """Two elements against each other, with covariance ellipses.

    Args:
        result: One run of a filter, smoother or forecast.
        indices: The elements of the mean for the horizontal and vertical axes, or their names.
        truth: The true states, shaped like the means.
        space: The space of the result's covariances; by default that of its model.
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
    pair, names, mean, cov = _marginal(result, indices, space)
    ax = axes_or_new(ax)
    (line,) = ax.plot(*mean.T, linewidth=1.2, label=f"{label}, with {sigmas:g}σ ellipses")
    angles = np.linspace(0, 2 * np.pi, 65)
    for k in np.unique(np.linspace(0, len(mean) - 1, ellipses).astype(int)):
        if np.isfinite(cov[k]).all():
            sizes, directions = np.linalg.eigh(cov[k])
            outline = directions * np.sqrt(np.maximum(sizes, 0)) @ [np.cos(angles), np.sin(angles)]
            ax.fill(*(mean[k][:, None] + sigmas * outline), color=line.get_color(), **BAND)
    if truth is not None:
        ax.plot(*_states(truth, result)[:, pair].T, **_TRUTH)
    ax.set_aspect("equal", adjustable="datalim")
    return finished(ax, xlabel=names[0], ylabel=names[1])


def mixture(
    belief: Mixture, index: int = 0, *, label: str = "mixture", ax: "Axes | None" = None
) -> "Axes":
    """A mixture's marginal density in one element, over those of its weighted components.

    Args:
        belief: One mixture, such as a `MixtureFilter`'s `final`.
        index: The element of the mean.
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
    size = belief.means.shape[-1]
    index, name = in_mean(StateLabels(), index, size)
    _check_element(belief.space, size, index, name)
    weights, means = np.asarray(belief.weights), np.asarray(belief.means)[:, index]
    stds = deviations(_covs_of(belief.components, belief.space, [index]))[:, 0]
    shown = (weights > 1e-6 * weights.max()) & (stds > 0)
    weights, means, stds = weights[shown], means[shown], stds[shown]
    x = np.linspace(np.min(means - 4 * stds), np.max(means + 4 * stds), 2000)
    z = (x[:, None] - means) / stds
    parts = weights / (stds * np.sqrt(2 * np.pi)) * np.exp(-(z**2) / 2)
    ax, heaviest = axes_or_new(ax), np.argsort(-weights)[:50]
    (line,) = ax.plot(x, parts.sum(axis=1), label=label)
    ax.plot(x, parts[:, heaviest], color=line.get_color(), linewidth=0.6, alpha=0.4)
    ax.update_datalim([(x[0], 0)])
    return finished(ax, xlabel=name, ylabel="density")


def _draw_errors(ax: "Axes", t: Any, error: np.ndarray, width: np.ndarray, sigmas: float) -> None:
    """An error with a gap on each side would draw no line, so it is a dot."""
    ax.fill_between(t, -width, width, label=f"± {sigmas:g}σ", **BOUNDS)
    gaps = np.pad(np.isnan(error), 1, constant_values=True)
    alone = ~gaps[1:-1] & gaps[:-2] & gaps[2:]
    ax.plot(t, error, ".-", markevery=alone.tolist(), markersize=3, linewidth=1, label="error")


def _columns(panels: int) -> int:
    return min(-(-panels // _PANELS_IN_A_COLUMN), 3)


def _grid(panels: int) -> "list[Axes]":
    columns = _columns(panels)
    rows = -(-panels // columns)
    size = 3.5 * columns + 3, 1.6 * rows + 1
    grid = list(new_axes(rows, columns, squeeze=False, figsize=size).ravel())
    for spare in grid[panels:]:
        spare.remove()
    return grid[:panels]


def _labels(result: AbstractTrack) -> StateLabels:
    return track_labels(result) if isinstance(result, AbstractTrack) else StateLabels()


def _marginal(
    result: AbstractTrack, keys: Sequence[int | str], space: AbstractSpace | None
) -> tuple[list[int], list[str], np.ndarray, np.ndarray]:
    """Some elements' places in the mean and their names; and their own means and covariances."""
    mean, labels = _means(result), _labels(result)
    size, n = mean.shape[1], result.std.shape[-1]
    space = labels.space if space is None else as_space(space)
    if space is None and size == n:
        warn_of_lost_space(", or give space=model.space")
        space = Euclidean()
    if space is None or tangent_size(space, size) != n:
        raise ValueError("This plot needs the space of the result's state: give space=model.space.")
    places, names = map(list, zip(*(in_mean(labels, key, size) for key in keys), strict=True))
    for place, name in zip(places, names, strict=True):
        _check_element(space, size, place, name)
    return places, names, mean[:, places], _covs_of(result, space, places)


def _check_element(space: AbstractSpace, size: int, index: int, name: str) -> None:
    if any(0 <= index - start < 4 for start in quaternion_starts(space, size)):
        raise ValueError(f"Within a quaternion, {name} has no deviation of its own; plot errors.")


def _covs_of(
    stack: AbstractTrack | Gaussian, space: AbstractSpace, places: list[int]
) -> np.ndarray:
    """The covariances of these elements of the means."""
    size = stack.mean.shape[-1]
    if own_elements(space, tangent_size(space, size)).any():
        covs = carried_covs(space, Euclidean(), stack.mean, stack.cov)
        return np.asarray(covs)[:, places][:, :, places]
    rows = [mean_places(space, size).index(place) for place in places]
    if len(rows) == 1:  # A large ensemble has no room for its matrices.
        return np.asarray(stack.std)[:, rows, None] ** 2
    return np.asarray(stack.cov)[:, rows][:, :, rows]


def _claimed(result: AbstractTrack, space: AbstractSpace) -> tuple[np.ndarray, StateLabels]:
    """The deviations of errors that are taken in this space, and what to call those."""
    std = np.asarray(result.std)
    source = (
        carried_from(result, space, std.shape[1]) if isinstance(result, AbstractTrack) else None
    )
    if source is not None:
        std = deviations(carried_covs(source, space, result.mean, result.cov))
    return finite(std), dataclasses.replace(_labels(result), space=space)


def _means(result: AbstractTrack) -> np.ndarray:
    mean = np.asarray(result.mean)
    if mean.ndim != 2:
        raise ValueError(f"result must be one run, with a mean for each row; got {mean.shape}.")
    return mean


def _states(truth: Any, result: AbstractTrack) -> np.ndarray:
    given = np.asarray(as_numbers(truth, "truth"))
    states, shape = given.reshape(len(given), -1), result.mean.shape
    if states.shape != shape:
        raise ValueError(f"truth must have shape {shape}, like the means; got {given.shape}.")
    return states
