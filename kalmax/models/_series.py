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

from .._checks.arrays import Numbers, check_count
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._distributions.information import Information
from .._jax.trees import is_traced
from .._markers.markers import is_marker, resolve
from .._model.dynamics import LinearDynamics, with_names
from .._model.model import Model
from .._model.sensors import LinearSensor
from .._model.values import Covariance, Step
from .._spaces.labels import numbered
from ._arguments import as_level, per_axis


class _SeasonNoise(PublicModule):
    level: Any
    slope: Any
    season: Any
    size: int = eqx.field(static=True)

    counts_rows: ClassVar[bool] = True  # So a run warns of uneven times.

    def __call__(self, step: Step) -> Array:
        levels = per_axis(self.level, 1), per_axis(self.slope, 1), per_axis(self.season, self.size)
        return jnp.concatenate(levels)


def trend_and_season(
    period: float,
    *,
    level: Numbers,
    slope: Numbers,
    season: Numbers,
    noise: Covariance,
    harmonics: int = 2,
    prior: AbstractBelief | None = None,
) -> Model:
    """A whole model of an evenly spaced series: a local linear trend, a season, and white noise.

    The state is the `level`, its `slope` for each row, and a part `cos_j` and `sin_j` for harmonic `j`.
    Give a gap as a row of NaN. A run warns if its `times` skip a row; calendar months count as even.

    Args:
        period: The length of the season in rows; it need not be whole.
        level: The variance that the level gains at each row.
        slope: The same for the slope.
        season: The same for each seasonal element.
        noise: The variance of a reading.
        harmonics: The number of frequencies in the season, at most half the period.
        prior: By default flat, which needs the information form.

    Returns:
        The model, with a sensor of one element.

    Examples:
        >>> import kalmax as kx
        >>> monthly = kx.models.trend_and_season(12, level=0.1, slope=1e-4, season=0.01, noise=1.0)
        >>> monthly.prior.mean.shape  # a level, a slope, and two harmonics
        (6,)

    References:
        Harvey (1989), Forecasting, Structural Time Series Models and the Kalman Filter, Cambridge
        University Press.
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
    waves = (f"{part}_{j + 1}" for j in range(harmonics) for part in ("cos", "sin"))
    names = ("level", "slope", *waves)[: len(F)]
    dynamics = with_names(LinearDynamics(F, _SeasonNoise(*levels, len(F) - 2)), names)
    prior = Information.flat(len(F)) if prior is None else prior
    return Model(prior, dynamics, LinearSensor(H, noise))


class _Decay(PublicModule):
    variance: Any
    time_constant: Any
    size: int = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        return jnp.diag(jnp.exp(-step.dt / per_axis(self.time_constant, self.size)))


class _Renewal(_Decay):
    def __call__(self, step: Step) -> Array:
        rate = 2 / per_axis(self.time_constant, self.size)
        return -per_axis(self.variance, self.size) * jnp.expm1(-rate * step.dt)


def gauss_markov(variance: Numbers, time_constant: Numbers, *, size: int = 1) -> LinearDynamics:
    """Noise of a steady `variance`, with correlation `exp(-dt / time_constant)`; exact for any step.

    It suits `add_shaping_filter`.

    Args:
        variance: One for all elements, or one for each.
        time_constant: Likewise. To learn it, build the model inside a function and give `fit` its
            `params`.
        size: The number of elements.

    Returns:
        Dynamics of `size` elements.

    Examples:
        >>> import kalmax as kx
        >>> drift = kx.models.gauss_markov(variance=4.0, time_constant=30.0)
        >>> round(drift.F(kx.Step(dt=30.0)).item(), 3)  # 1 / e
        0.368

    References:
        Gelb (1974), Applied Optimal Estimation, MIT Press.
    """
    levels = as_level(variance, "variance", size), as_level(time_constant, "time_constant", size)
    if not is_traced(constants := resolve(levels[1])) and not np.all(np.asarray(constants) > 0):
        raise ValueError(f"time_constant must be positive; got {time_constant}.")
    if is_marker(time_constant):
        raise TypeError("time_constant enters both F and Q, so learn it through fit's params=.")
    dynamics = LinearDynamics(_Decay(None, levels[1], size), _Renewal(*levels, size))
    return with_names(dynamics, ["markov"] if size == 1 else numbered(size, "markov"))


def _record(name: str) -> np.ndarray:
    with resources.files("kalmax.models").joinpath(name).open() as file:
        return np.loadtxt(file)


def mauna_loa_co2() -> tuple[np.ndarray, np.ndarray]:
    """The dates and weekly CO2 readings, in ppm, at Mauna Loa from 1958 to 2001, with NaN at gaps.

    The record is in the public domain.

    Returns:
        The dates, as `datetime64`, and the readings.

    Examples:
        >>> import kalmax as kx
        >>> dates, ppm = kx.models.mauna_loa_co2()
        >>> print(dates[0], ppm[0])
        1958-03-29 316.1

    References:
        Keeling and Whorf (2004), Atmospheric CO2 concentrations derived from flask air samples at
        sites in the SIO network, Trends: A Compendium of Data on Global Change.
    """
    ppm = _record("co2.txt")
    return np.datetime64("1958-03-29") + 7 * np.arange(len(ppm)), ppm


def nile() -> tuple[np.ndarray, np.ndarray]:
    """The years and yearly flows of the Nile at Aswan, in 1e8 cubic metres, from 1871 to 1970.

    The record is in the public domain.

    Returns:
        The years and the flows.

    Examples:
        >>> import kalmax as kx
        >>> years, flows = kx.models.nile()
        >>> print(years[0], flows[0], len(flows))
        1871 1120.0 100

    References:
        Cobb (1978), The problem of the Nile: conditional solution to a changepoint problem,
        Biometrika.
    """
    flows = _record("nile.txt")
    return 1871 + np.arange(len(flows)), flows
