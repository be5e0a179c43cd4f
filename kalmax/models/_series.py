"""Models of time series, and two classic records to try them on."""

import datetime
from importlib import resources
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag
from scipy.special import cosdg, sindg

from .._base.arrays import check_count
from .._base.markers import is_marker, resolve
from .._base.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._distributions.information import Information
from .._jax.trees import is_traced
from .._model.dynamics import LinearDynamics
from .._model.model import Model
from .._model.sensors import LinearSensor
from .._model.values import Step
from ._levels import as_level, each


class _SeasonNoise(PublicModule):
    level: Any
    slope: Any
    season: Any
    size: int = eqx.field(static=True)

    _counts_rows: ClassVar[bool] = True  # So a run warns of uneven times.

    def __call__(self, step: Step) -> Array:
        return jnp.concatenate(
            [each(self.level, 1), each(self.slope, 1), each(self.season, self.size)]
        )


def trend_and_season(
    period: float,
    *,
    level: Any,
    slope: Any,
    season: Any,
    noise: Any,
    harmonics: int = 2,
    prior: AbstractBelief | None = None,
) -> Model:
    """A whole model of an evenly spaced series: a local linear trend, a season, and white noise.

    The state is the level, its slope for each row, and a cosine and sine part for each harmonic.
    Give a gap as a row of NaN. A run warns if its `times` skip a row; calendar months count as even.

    Args:
        period: The length of the season in rows; it need not be whole.
        level: The variance that the level gains at each row.
        slope: The same for the slope.
        season: The same for each seasonal element.
        noise: The variance of a reading.
        harmonics: The number of frequencies in the season, at most half the period.
        prior: By default flat, which needs the information form.
    """
    if isinstance(period, datetime.timedelta | np.timedelta64):
        raise TypeError("period counts rows, so divide this duration by the time between them.")
    if not period >= 2:
        raise ValueError(f"period must be at least 2 rows; got {period}.")
    check_count(harmonics, "harmonics", most=int(period // 2))
    blocks = [np.array([[1.0, 1.0], [0.0, 1.0]])]
    for j in range(1, harmonics + 1):
        cos, sin = cosdg(360 * j / period), sindg(360 * j / period)  # A quarter turn is exact.
        # At two rows a cycle the sine part could never be seen, so it is left out.
        blocks.append(np.array([[-1.0]] if 2 * j == period else [[cos, sin], [-sin, cos]]))
    F = np.asarray(block_diag(*blocks))
    H = np.concatenate([np.eye(1, len(block)) for block in blocks], axis=1)
    levels = as_level(level, "level"), as_level(slope, "slope"), as_level(season, "season")
    dynamics = LinearDynamics(F, _SeasonNoise(*levels, len(F) - 2))
    return Model(
        Information.flat(len(F)) if prior is None else prior, dynamics, LinearSensor(H, noise)
    )


class _Decay(PublicModule):
    variance: Any
    time_constant: Any
    size: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        return jnp.diag(jnp.exp(-step.dt / each(self.time_constant, self.size)))


class _Renewal(_Decay):
    def __call__(self, step: Step) -> Array:
        rate = 2 / each(self.time_constant, self.size)
        return -each(self.variance, self.size) * jnp.expm1(-rate * step.dt)


def gauss_markov(variance: Any, time_constant: Any, *, size: int = 1) -> LinearDynamics:
    """Noise of a steady `variance`, with correlation `exp(-dt / time_constant)`; exact for any step.

    It suits `add_shaping_filter`. The time constant may be one for all elements or one for each; to
    learn it, build the model inside a function and give `fit` its `params`.
    """
    levels = as_level(variance, "variance", size), as_level(time_constant, "time_constant", size)
    if not is_traced(constants := resolve(levels[1])) and not np.all(np.asarray(constants) > 0):
        raise ValueError(f"time_constant must be positive; got {time_constant}.")
    if is_marker(time_constant):
        raise TypeError("time_constant enters both F and Q, so learn it through fit's params=.")
    return LinearDynamics(_Decay(None, levels[1], size), _Renewal(*levels, size))


def _record(name: str) -> np.ndarray:
    with resources.files("kalmax.models").joinpath(name).open() as file:
        return np.loadtxt(file)


def mauna_loa_co2() -> tuple[np.ndarray, np.ndarray]:
    """The dates and weekly CO2 readings, in ppm, at Mauna Loa from 1958 to 2001, with NaN at gaps.

    Keeling and Whorf (2004), public domain.
    """
    ppm = _record("co2.txt")
    return np.datetime64("1958-03-29") + 7 * np.arange(len(ppm)), ppm


def nile() -> tuple[np.ndarray, np.ndarray]:
    """The years and yearly flows of the Nile at Aswan, in 1e8 cubic metres, from 1871 to 1970.

    Cobb (1978), public domain.
    """
    flows = _record("nile.txt")
    return 1871 + np.arange(len(flows)), flows
