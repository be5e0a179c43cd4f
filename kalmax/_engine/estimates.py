"""Estimates and their intervals, as a pandas frame."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .._checks.arrays import as_fraction
from .._data.clock import Clock
from .._distributions.belief import AbstractBelief
from .._distributions.mixture import Mixture
from .._distributions.particles import Particles
from .._jax.trees import is_traced
from .._spaces.labels import Names, StateLabels, as_names, both_names, mean_places, numbered
from .._spaces.own_spaces import carried_covs, deviations, own_elements, warn_of_lost_space
from .._spaces.spaces import Euclidean, angle_indices, curved_elements

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[tuple[str, str], np.ndarray]

_HALVINGS = 60


def columns_of_estimates(
    mean: Float[Any, "T size"],
    std: Float[Any, "T n"],
    cov: Callable[[], Float[Any, "T n n"]],
    labels: StateLabels,
    names: Iterable[str] | None,
    level: float,
    beliefs: AbstractBelief | None = None,
) -> Columns:
    """The mean, deviation and central interval of each element, as far as it has them.

    The interval is a Gaussian's, unless `beliefs` are mixtures or particles. Only a space of the
    user's own needs `cov`, to give the deviations of the mean's elements.
    """
    tail = (1 - as_fraction(level, "level")) / 2
    if is_traced((mean, std)) or mean.ndim != 2:
        raise ValueError(
            "to_frame needs one run, outside jit. Pick one of a batch with "
            "jax.tree.map(lambda x: x[i], result)."
        )
    mean, std, columns = np.asarray(mean), np.asarray(std), {}
    of_mean = None
    if labels.space is not None and own_elements(labels.space, std.shape[1]).any():
        of_mean = deviations(carried_covs(labels.space, Euclidean(), mean, cov()))
    elif labels.space is None and mean.shape == std.shape:
        warn_of_lost_space()
    for name, i, j in _elements(labels, names, mean.shape[1], std.shape[1]):
        if i is not None:
            columns[name, "mean"] = mean[:, i]
        if j is not None:
            columns[name, "std"] = std[:, j] if of_mean is None or i is None else of_mean[:, i]
        if i is None or j is None or labels.space is None:
            continue
        if not curved_elements(labels.space, std.shape[1])[j]:
            reach = -ndtri(tail) * std[:, j]
            offsets = -reach, reach
            if isinstance(beliefs, Mixture | Particles):
                angle = j in angle_indices(labels.space)
                offsets = _quantiles(beliefs, i, j, mean[:, i], angle, tail)
            columns[name, "lower"], columns[name, "upper"] = (mean[:, i] + x for x in offsets)
    return columns


def _elements(
    labels: StateLabels, given: Iterable[str] | None, size: int, n: int
) -> Iterator[tuple[str, int | None, int | None]]:
    """Each name, with its place in the mean and its place in the covariance."""
    names: Names = labels.mean_labels(size) if given is None else as_names(given)
    if labels.space is None:  # Nothing is known of how the two line up, unless their sizes agree.
        if len(names) != size:
            raise ValueError(f"names must have {size} names; got {len(names)}.")
        places = list(range(n)) if n == size else [None] * n
        tangent_names = labels.tangent_names or numbered(n, "dx")
    else:
        places = mean_places(labels.space, size)
        names, tangent_names = both_names(names, labels.space, size)
        tangent_names = (labels.tangent_names if given is None else None) or tangent_names
    done = 0
    for j, i in enumerate(places):
        if i is None:
            end = next((place for place in places[j:] if place is not None), size)
            yield from ((names[place], place, None) for place in range(done, end))
            yield tangent_names[j], None, j
            done = end
        else:
            yield names[i], i, j
            done = i + 1


def _quantiles(
    beliefs: Mixture | Particles, i: int, j: int, mean: np.ndarray, angle: bool, tail: float
) -> Float[np.ndarray, "2 T"]:
    """Of one element, counted from its mean."""
    centres = beliefs.points if isinstance(beliefs, Particles) else beliefs.means
    offsets, weights = np.asarray(centres[..., i]) - mean[:, None], np.asarray(beliefs.weights)
    offsets = (offsets + np.pi) % (2 * np.pi) - np.pi if angle else offsets
    offsets, levels = np.where(weights > 0, offsets, 0), np.array([tail, 1 - tail])
    if isinstance(beliefs, Particles):
        weights = np.where(np.isfinite(mean)[:, None], weights, 1)  # A failed row has none.
        return np.quantile(offsets, levels, axis=1, weights=weights, method="inverted_cdf")
    std = np.where(weights > 0, np.asarray(beliefs.components.std[..., j]), 0)
    own = offsets + ndtri(levels)[:, None, None] * std
    low, high = own.min(axis=2), own.max(axis=2)
    with np.errstate(all="ignore"):
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            gaps = middle[..., None] - offsets
            below = np.sum(weights * np.where(std > 0, ndtr(gaps / std), gaps >= 0), axis=2)
            short = below < levels[:, None]
            low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(np.isinf(std).any(axis=1), np.array([[-np.inf], [np.inf]]), high)


def as_frame(columns: Columns, index: Any, clock: Clock | None) -> "pd.DataFrame":
    """By default the index counts the rows as `step.k` did."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    rows = len(next(iter(columns.values())))
    if index is None:
        first = 0 if clock is None else int(clock.k0)
        index = pd.RangeIndex(first, first + rows)
    if np.shape(index) != (rows,):
        raise ValueError(f"index must have {rows} rows, like the result; got {np.shape(index)}.")
    frame = pd.DataFrame(columns)
    frame.index = index if isinstance(index, pd.Index | pd.Series) else np.asarray(index)
    return frame
