"""`python -m kalmax.demo`: tune, smooth and forecast a real record, then put a filter on trial."""

import importlib.util
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import kalmax as kx

FIGURE = "kalmax-demo.png"
_WEEKS_IN_YEAR = 365.25 / 7
_FORECAST_WEEKS = 261


class _Record(NamedTuple):
    ppm: np.ndarray
    smoothed: tuple[np.ndarray, np.ndarray]  # the mean and deviation of the signal
    forecast: tuple[np.ndarray, np.ndarray]


def _carbon_dioxide() -> _Record:
    dates, ppm = kx.models.mauna_loa_co2()
    missing = np.isnan(ppm)
    print(f"1. Mauna Loa CO2: {len(ppm):,} weeks from {dates[0]}, {missing.sum()} of them missing")
    levels = {"level": 1e-2, "slope": 1e-6, "season": 1e-4, "noise": 1.0}
    prior = kx.Gaussian([315, 0, 0, 0, 0, 0], [100, 0.01, 25, 25, 25, 25])

    def build(levels: dict[str, Any]) -> kx.Model:
        return kx.models.trend_and_season(_WEEKS_IN_YEAR, prior=prior, **levels)

    fit = kx.fit(build, ppm, params={name: kx.learn.positive(x) for name, x in levels.items()})
    print(fit)
    smoothed = kx.smooth(fit.model, ppm)
    ahead: Any = kx.forecast(fit.model, smoothed.filtered.final, steps=_FORECAST_WEEKS)
    sensor: Any = fit.model.sensor
    h = np.asarray(sensor.H[0])
    signal = np.asarray(smoothed.mean) @ h, np.sqrt(np.asarray(smoothed.cov) @ h @ h)
    future = np.asarray(ahead.measurement_mean[:, 0]), np.sqrt(ahead.measurement_cov[:, 0, 0])
    gap = np.argmax(np.where(missing, signal[1], 0))
    print(f"Least certain gap, {dates[gap]}: {signal[0][gap]:.2f} +- {signal[1][gap]:.2f} ppm")
    end = dates[-1] + 7 * _FORECAST_WEEKS
    print(f"Forecast for {end}: {future[0][-1]:.1f} +- {future[1][-1]:.1f} ppm")
    return _Record(ppm, signal, future)


def _radar() -> kx.Study:
    print("\n2. A range-bearing EKF")
    model = kx.Model(
        prior=kx.Gaussian([1000, 500, -5, 8], [400, 400, 4, 4]),
        dynamics=kx.models.constant_velocity(0.05, dt=1.0),
        sensor=kx.models.range_bearing_sensor([5.0**2, 0.005**2]),
    )
    study = kx.monte_carlo(jax.random.key(0), model, kx.EKF(), trials=1000, steps=100)
    print(study)
    return study


def _draw(record: _Record, study: kx.Study) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7), layout="constrained")
    (gaps, ahead), (nees, sigmas) = figure.subplots(2, 2)
    calendar = 1958.24 + np.arange(len(record.ppm) + _FORECAST_WEEKS) / _WEEKS_IN_YEAR
    past, future = np.split(calendar, [len(record.ppm)])
    for ax, (start, end) in ((gaps, (1962, 1965.5)), (ahead, (1996, 2007))):
        shown = (past >= start) & (past <= end)
        weeks = past[shown]
        ax.plot(weeks, record.ppm[shown], ".", color="black", markersize=2.5, label="readings")
        curves = [("smoothed", weeks, *(x[shown] for x in record.smoothed))]
        if ax is ahead:
            curves.append(("forecast", future, *record.forecast))
        for label, years, mean, std in curves:
            ax.plot(years, mean, linewidth=1.2, label=f"{label} ± 2σ")
            ax.fill_between(years, mean - 2 * std, mean + 2 * std, alpha=0.25, linewidth=0)
        ax.set(xlabel="year", ylabel="CO₂ (ppm)")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False, loc="upper left")
    gaps.set(title="Mauna Loa: smoothed across its real gaps", ylim=(None, 325))
    ahead.set_title("Five years ahead, with the learned noise")
    kx.plot.nees(study, ax=nees)
    nees.set(title=f"Radar EKF, 1,000 trials: {study.verdict}", ylim=(3.4, 4.9))
    nees.legend(loc="upper center", ncols=2, frameon=False)
    kx.plot.sigmas(study, ax=sigmas)
    sigmas.set(title="Its claimed and actual errors", ylabel="error in x (m)")
    figure.savefig(FIGURE, dpi=110)


def main() -> None:
    """Print the report, and save the figure in the current folder."""
    start = time.perf_counter()
    kx.configure()
    record, study = _carbon_dioxide(), _radar()
    if importlib.util.find_spec("matplotlib") is None:
        print(
            "\nFor the figure, install the plot extra (pip install matplotlib) and run this again."
        )
    else:
        _draw(record, study)
        print(f"\nSaved {Path(FIGURE).resolve()}")
    print(f"Done in {time.perf_counter() - start:.0f} s, compiling included.")


if __name__ == "__main__":
    main()
