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
from .._model.model import ONLY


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
        return _Summary({ONLY: self})._parts()

    def _cells(self) -> dict[str, str]:
        return {
            "readings": f"{self.readings:,}",
            "rejected": f"{self.rejected:,} ({self.rejected / max(self.readings, 1):.1%})",
            "longest run": f"{self.longest_run:,}",
            "run at the end": f"{self.final_run:,}",
        }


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
        return _Summary({ONLY: self})._parts()

    def _cells(self) -> dict[str, str]:
        size = (
            "consistent" if self.consistent else "too large" if self.nis_ratio > 1 else "too small"
        )
        return {
            "elements": f"{self.elements:,}",
            "NIS / m": f"{self.nis_ratio:.3g}",
            "size": f"{size} (p={self.nis_p_value:.2g})" if self.elements else "-",
            "whiteness": f"{'white' if self.white else 'correlated'} (p={self.whiteness_p_value:.2g})"
            if np.isfinite(self.whiteness_p_value)
            else "-",
        }


class _Summary(Report, dict):
    """Per-sensor figures that print as one table."""

    def _parts(self) -> list[Table]:
        cells = {name: figures._cells() for name, figures in self.items()}
        header = ["", *next(iter(cells.values()))]
        return [Table(header, [[name, *row.values()] for name, row in cells.items()])]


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


def rejections(result: FilterResult | SmoothResult) -> Rejections | dict[str, Rejections]:
    """Summarise what each sensor's gate rejected. It prints as a table."""
    result, summary = one_run(result), _Summary()
    for name, report in reports_of(result).items():
        present = ~np.isnan(np.asarray(report.innovation))
        lost = (present & ~np.asarray(report.used))[present.any(axis=1)]
        kept = np.flatnonzero(np.concatenate([[True], ~lost.any(axis=1), [True]]))
        runs = np.diff(kept) - 1
        elements = tuple(lost.sum(axis=0).tolist())
        summary[name] = Rejections(
            len(lost), int(runs.sum()), int(runs.max()), int(runs[-1]), elements
        )
    return summary if has_named_reports(result) else summary[ONLY]


def innovation_tests(
    result: FilterResult | SmoothResult, *, lags: int = 10, level: float = 0.01
) -> InnovationTests | dict[str, InnovationTests]:
    """Test each sensor's innovations for size and whiteness. It prints as a table.

    A gate trims the largest innovations, so a tight one makes `nis_ratio` a little low.

    Args:
        lags: The number of autocorrelations, counted in an element's own readings; up to a million.
        level: The chance that a right filter fails each test.
    """
    result, summary = one_run(result), _Summary()
    lags, level = check_count(lags, "lags", most=1_000_000), as_fraction(level, "level")
    covs: Any = (
        result.innovation_cov if has_named_reports(result) else {ONLY: result.innovation_cov}
    )
    for name, report in reports_of(result).items():
        whitened = _whitened(*(np.asarray(x) for x in (report.innovation, covs[name], report.used)))
        count, square = int(np.sum(~np.isnan(whitened))), float(np.nansum(whitened**2))
        size_p = 2 * float(min(chdtr(count, square), chdtrc(count, square))) if count else np.nan
        correlations, white_p = _ljung_box(whitened, lags)
        ratio = square / count if count else np.nan
        figures = count, ratio, size_p, correlations, white_p
        summary[name] = InnovationTests(*figures, size_p > level, white_p > level)
    return summary if has_named_reports(result) else summary[ONLY]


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
