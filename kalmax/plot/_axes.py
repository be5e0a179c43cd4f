"""What the plots share: axes, styles, and the choice of a state or a sensor."""

import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._spaces.labels import StateLabels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND = {"alpha": 0.22, "linewidth": 0}
BOUNDS = {"color": "gray", **BAND}


def axes_or_new(ax: "Axes | None") -> "Axes":
    return new_axes() if ax is None else ax


def new_axes(*grid: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("kalmax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(*grid, layout="constrained", **options)[1]


def in_mean(labels: StateLabels, key: int | str, size: int) -> tuple[int, str]:
    """An element's place in the mean, and what to call it."""
    index = labels.mean_index(_from_start(key, size), size, "The plot")
    return index, labels.names[index] if labels.names else f"state {key}"


def in_cov(labels: StateLabels, key: int | str, n: int) -> tuple[int, str]:
    """The same in the covariance."""
    index = labels.tangent_index(_from_start(key, n), n, "The plot")
    return index, labels.captions(labels.tangent_names or (f"state {key}",) * n)[index]


def _from_start(key: Any, size: int) -> int | str:
    if isinstance(key, str):
        return key
    index = operator.index(key)
    return index + size if -size <= index < 0 else index


def finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, np.nan)


def time_axes(ax: "Axes | None", times: Any, rows: int) -> tuple["Axes", np.ndarray]:
    t = np.arange(rows) if times is None else np.asarray(getattr(times, "t", times))
    if t.shape != (rows,):
        raise ValueError(f"times must have {rows} rows, like the result; got shape {t.shape}.")
    ax = axes_or_new(ax)
    ax.set_xlabel("row" if times is None else "time")
    return ax, t


def of_sensor(values: Any, sensor: str | None) -> np.ndarray:
    names = list(values) if isinstance(values, dict) else [None]
    if sensor not in names and (sensor is not None or len(names) > 1):
        raise ValueError(f"sensor must be one of {names}; got {sensor!r}.")
    return np.asarray(values[sensor or names[0]] if isinstance(values, dict) else values)


def finished(ax: "Axes", **labels: str) -> "Axes":
    ax.set(**labels)
    ax.legend(framealpha=0.85)
    return ax
