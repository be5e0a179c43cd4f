"""Checks on the innovations of real data, where there is no truth. They run on the host."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from .._base.arrays import as_fraction, check_count, check_type
from .._base.status import AbstractResult
from .._base.tables import Report, Table
from .._engine.results import FilterResult, SmoothResult, has_named_reports, reports_of
from .._jax.trees import is_traced
from .._model.model import ONLY, PerSensor


@dataclasses.dataclass(frozen=True)
class Rejections(Report):
    """What one sensor's gate did.

    Attributes:
        readings: The rows at which the sensor reported.
        rejected: Those at which the gate rejected at least one element.
        longest_run: The most readings rejected one after another.
        final_run: The readings rejected since the last one that was used whole. A long run means a
            failed sensor, or a filter that has locked itself out.
        by_element: The rejections of each element.
    """

    readings: int
    rejected: int
    longest_run: int
    final_run: int
    by_element: tuple[int, ...]

    def _parts(self) -> list[Table]:
        header = ["", "readings", "rejected", "longest run", "run at the end"]
        rejected = f"{self.rejected:,} ({self.rejected / max(self.readings, 1):.1%})"
        runs = f"{self.longest_run:,}", f"{self.final_run:,}"
        return [Table(header, [[ONLY, f"{self.readings:,}", rejected, *runs]])]


@dataclasses.dataclass(frozen=True)
class InnovationTests(Report):
    """Whether one sensor's innovations are as large as predicted, and unpredictable.

    Attributes:
        elements: The number of elements tested: those that the filter used.
        nis_ratio: Their NIS over their number. Above 1, the filter is overconfident.
        nis_p_value: The two-sided chi-square test of that ratio.
        autocorrelation: Of each whitened element, at lags from 1, in an array `(lags, m)`.
        whiteness_p_value: The Ljung-Box test of all those autocorrelations.
        consistent: Whether the NIS test passes.
        white: Whether the whiteness test passes.
    """

    elements: int
    nis_ratio: float
    nis_p_value: float
    autocorrelation: np.ndarray
    whiteness_p_value: float
    consistent: bool
    white: bool

    def _parts(self) -> list[Table]:
        wrong = "too large" if self.nis_ratio > 1 else "too small"
        size = f"{'consistent' if self.consistent else wrong} (p={self.nis_p_value:.2g})"
        whiteness = f"{'white' if self.white else 'correlated'} (p={self.whiteness_p_value:.2g})"
        row = [ONLY, f"{self.elements:,}", f"{self.nis_ratio:.3g}", size if self.elements else "-"]
        row.append(whiteness if np.isfinite(self.whiteness_p_value) else "-")
        return [Table(["", "elements", "NIS / m", "size", "whiteness"], [row])]


class _Summary(Report, dict):
    """Per-sensor figures that print as one table."""

    def _parts(self) -> list[Table]:
        tables = {name: figures._parts()[0] for name, figures in self.items()}
        rows = [[name, *table.rows[0][1:]] for name, table in tables.items()]
        return [Table(next(iter(tables.values())).header, rows)]


def is_one_run(result: AbstractResult) -> bool:
    """Whether a result is neither traced nor a batch, so that the host can read it."""
    return not is_traced(result) and not result.status.code.ndim


def one_run(result: Any) -> FilterResult:
    """The forward pass of one concrete, successful run."""
    result = result.filtered if isinstance(result, SmoothResult) else result
    check_type(result, FilterResult, "result", "the result of filter or smooth")
    if not is_one_run(result):
        raise ValueError("result must be one run, outside jit and vmap.")
    if not result.ok:
        raise ValueError(f"result is of a run that failed. {result.status}")
    return result


def rejections(result: FilterResult | SmoothResult) -> PerSensor:
    """Summarise what each sensor's gate rejected.

    Args:
        result: One successful run of `filter` or `smooth`, outside `jit` and `vmap`.

    Returns:
        A `Rejections`, or a dict of them for named sensors. Either prints as a table.

    Examples:
        >>> import kalmax as kx
        >>> sensor = kx.LinearSensor(1, 1, gate=kx.ChiSquareGate(0.999))
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), sensor)
        >>> print(kx.rejections(kx.filter(model, [0.0, 50.0, 50.0, 1.0])))
                readings   rejected  longest run  run at the end
        sensor         4  2 (50.0%)            2               0
    """
    result, summary = one_run(result), _Summary()
    for name, report in reports_of(result).items():
        present = ~np.isnan(np.asarray(report.innovation))
        lost = (present & ~np.asarray(report.used))[present.any(axis=1)]
        kept = np.flatnonzero(np.concatenate([[True], ~lost.any(axis=1), [True]]))
        runs = np.diff(kept) - 1
        counts = len(lost), int(runs.sum()), int(runs.max()), int(runs[-1])
        summary[name] = Rejections(*counts, tuple(lost.sum(axis=0).tolist()))
    return summary if has_named_reports(result) else summary[ONLY]


def innovation_tests(
    result: FilterResult | SmoothResult, *, lags: int = 10, level: float = 0.01
) -> PerSensor:
    """Test each sensor's innovations for size and whiteness.

    A gate trims the largest innovations, so a tight one makes `nis_ratio` a little low.

    Args:
        result: One successful run of `filter` or `smooth`, outside `jit` and `vmap`.
        lags: The number of autocorrelations, counted in an element's own readings; up to a million.
        level: The chance that a right filter fails each test.

    Returns:
        An `InnovationTests`, or a dict of them for named sensors. Either prints as a table.

    Examples:
        Readings that swing far more, and far more regularly, than the model allows:

        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> tests = kx.innovation_tests(kx.filter(model, [5.0, -5.0] * 20))
        >>> print(tests.consistent, tests.white)
        False False

    References:
        Bar-Shalom, Li and Kirubarajan (2001). Estimation with Applications to Tracking and
        Navigation. Wiley.

        Ljung and Box (1978). On a measure of lack of fit in time series models. Biometrika.
    """
    result, summary = one_run(result), _Summary()
    lags, level = check_count(lags, "lags", most=1_000_000), as_fraction(level, "level")
    covs, named = result.innovation_cov, has_named_reports(result)
    for name, report in reports_of(result).items():
        arrays = report.innovation, covs[name] if named else covs, report.used
        whitened = _whitened(*map(np.asarray, arrays))
        count, square = int(np.sum(~np.isnan(whitened))), float(np.nansum(whitened**2))
        size_p = 2 * float(min(chdtr(count, square), chdtrc(count, square))) if count else np.nan
        correlations, white_p = _ljung_box(whitened, lags)
        ratio = square / count if count else np.nan
        figures = count, ratio, size_p, correlations, white_p
        summary[name] = InnovationTests(*figures, size_p > level, white_p > level)
    return summary if named else summary[ONLY]


def _whitened(innovation: np.ndarray, S: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Innovations with unit covariance; NaN where unused, or not yet predictable."""
    used = used & ~np.any(used & np.isinf(np.diagonal(S, axis1=1, axis2=2)), axis=1, keepdims=True)
    S = np.where(used[:, :, None] & used[:, None, :], S, np.eye(used.shape[1]))
    whitened = np.linalg.solve(np.linalg.cholesky(S), np.where(used, innovation, 0)[..., None])
    return np.where(used, whitened[..., 0], np.nan)


def _ljung_box(whitened: np.ndarray, lags: int) -> tuple[np.ndarray, float]:
    correlations = np.full((lags, whitened.shape[1]), np.nan)
    statistic, degrees, shifts = 0.0, 0, np.arange(1, lags + 1)
    for j, column in enumerate(whitened.T):
        z = column[~np.isnan(column)]
        if len(z) > lags + 1 and np.ptp(z) > 0:
            z = z - z.mean()
            correlations[:, j] = [z[shift:] @ z[:-shift] / (z @ z) for shift in shifts]
            statistic += len(z) * (len(z) + 2) * np.sum(correlations[:, j] ** 2 / (len(z) - shifts))
            degrees += lags
    return correlations, float(chdtrc(degrees, statistic)) if degrees else np.nan
