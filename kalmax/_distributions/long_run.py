"""The long-run variance of a series that should be white, with unit variance. It runs on the host.

It is the variance of the series' sum over a long window, for each term: what a filter fails to average
away. Sums over sliding windows give the estimate of Newey and West (1987), and the tail of its
distribution is from the three-moment approximation in Imhof (1961).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc, fdtrc

# Windows slide by this part of their length, so each term lies in this many.
_SLIDES = 8
_SHIFTS = np.arange(1 - _SLIDES, _SLIDES)


class VarianceRatio(NamedTuple):
    """A variance that should be 1."""

    ratio: float = np.nan
    degrees: float = 0.0  # of freedom, in its estimate
    p_value: float = np.nan  # the chance of a ratio so large


def long_run_variance(
    z: Float[np.ndarray, " N"],
    places: Float[np.ndarray, " N"],
    series: Int[np.ndarray, " N"] | int = 0,
) -> VarianceRatio:
    """`places` are the terms' times, in windows. Each of the `series` is summed on its own."""
    if not len(z):
        return VarianceRatio()
    cells = _cells(places, np.broadcast_to(series, z.shape))
    ratio, counts = float(_squared_sums(z, cells)) / len(z), np.bincount(cells).astype(float)

    # The ratio is z' A z / N, where A holds the share of windows that two terms have in common.
    near = sliding_window_view(np.pad(counts, _SLIDES - 1), len(_SHIFTS)) * _shared(_SHIFTS)
    squares = counts @ near @ _shared(_SHIFTS)
    cubes = counts @ np.sum(near @ _shared(_SHIFTS[:, None] - _SHIFTS) * near, axis=1)
    return _tested(z, ratio, float(squares), float(cubes))


def short_run_variance(z: Float[np.ndarray, " N"]) -> VarianceRatio:
    """The mean square, which is the same estimate with one term to a window."""
    return _tested(z, float(np.mean(z**2)), len(z), len(z)) if len(z) else VarianceRatio()


def variance_against_draws(
    z: Float[np.ndarray, "N size columns"],
    places: Float[np.ndarray, " N"],
    series: Int[np.ndarray, " N"],
) -> VarianceRatio:
    """For terms that need not be white: the first column, against others drawn as it should be."""
    sums = _squared_sums(z, _cells(places, series)).sum(axis=0)
    if not (drawn := sums[1:]).std() > 0:
        return VarianceRatio()
    ratio, degrees = float(sums[0] / drawn.mean()), float(2 / np.var(drawn / drawn.mean(), ddof=1))
    return VarianceRatio(ratio, degrees, fdtrc(degrees, degrees * len(drawn), ratio))


def _squared_sums(z: Float[np.ndarray, "N *rest"], cells: np.ndarray) -> Float[np.ndarray, "*rest"]:
    """The squares of the sums over windows, added up and shared among the slides."""
    order = np.argsort(cells, kind="stable")
    filled, starts = np.unique(cells[order], return_index=True)
    sums = np.zeros((filled[-1] + 2 * _SLIDES, *z.shape[1:]))
    sums[filled + _SLIDES] = np.add.reduceat(z[order], starts, dtype=float)
    totals = sums.cumsum(axis=0)
    return np.sum((totals[_SLIDES:] - totals[:-_SLIDES]) ** 2, axis=0) / _SLIDES


def _cells(places: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Each term's slide on one line, with every gap cut to the length of a window."""
    slides = np.floor(places * _SLIDES)
    order = np.lexsort((slides, series))
    gaps = np.where(np.diff(series[order]), _SLIDES, np.minimum(np.diff(slides[order]), _SLIDES))
    cells = np.empty(len(order), int)
    cells[order] = np.concatenate([[0], np.cumsum(gaps)])
    return cells


def _shared(shifts: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.abs(shifts) / _SLIDES, 0)


def _tested(z: np.ndarray, ratio: float, squares: float, cubes: float) -> VarianceRatio:
    """From the traces of `A A` and `A A A`. Tails heavier than a Gaussian's widen the scatter."""
    count, power = len(z), np.mean(z**2)
    kurtosis = np.mean((z**2 / power) ** 2) if power > 0 else 0
    variance = (2 * squares + count * max(kurtosis - 3, 0)) / count**2
    shape = min(squares**3 / cubes**2, 2 / variance)
    statistic = shape + (ratio - 1) * np.sqrt(2 * shape / variance)
    return VarianceRatio(float(ratio), count**2 / squares, float(chdtrc(shape, max(statistic, 0))))
