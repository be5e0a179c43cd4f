"""Checks on the innovations of real data, where there is no truth. They run on the host."""

import dataclasses
import textwrap
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from .._checks.arrays import as_fraction, check_count, check_type
from .._display.tables import Report, Table
from .._distributions.long_run import VarianceRatio, long_run_variance
from .._engine.results import FilterResult, SmoothResult, has_named_reports, reports_of
from .._failures.status import AbstractResult
from .._jax.trees import is_traced
from .._model.model import ONLY, PerSensor
from .held import hold_length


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

    The tests of bias and long-run variance take each element of a reading on its own, less what the
    other elements explain of it, in its predicted deviations.

    Attributes:
        elements: The number of elements tested: those that the filter used.
        nis_ratio: Their NIS over their number. Above 1, the filter is overconfident.
        nis_p_value: The two-sided chi-square test of that ratio.
        autocorrelation: Of each whitened element, at lags from 1, in an array `(lags, m)`.
        whiteness_p_value: The Ljung-Box test of all those autocorrelations.
        consistent: Whether the NIS test passes.
        white: Whether the whiteness test passes.
        bias: Each element's mean.
        bias_p_value: The test of those means, with Bonferroni's correction.
        biased: Whether any element's mean is too far from zero to be chance.
        long_run: The variance of an element's sums over many readings, over what the filter takes it
            to be, for the element in which that is most clearly too large. Above 1, errors do not
            average away as fast as the filter believes.
        long_run_p_value: The one-sided test of those ratios, with Bonferroni's correction.
        persistent: Whether any element's ratio is too large to be chance.
        held: How many times each value is written, if a reading seems to be held and repeated
            between fixes; otherwise 1.
    """

    elements: int
    nis_ratio: float
    nis_p_value: float
    autocorrelation: np.ndarray
    whiteness_p_value: float
    consistent: bool
    white: bool
    bias: np.ndarray
    bias_p_value: float
    biased: bool
    long_run: float
    long_run_p_value: float
    persistent: bool
    held: int = 1

    def _parts(self) -> list[str | Table]:
        def judged(word: str, p_value: float) -> str:
            return f"{word} (p={p_value:.2g})" if np.isfinite(p_value) else "-"

        wrong = "too large" if self.nis_ratio > 1 else "too small"
        largest = np.nanargmax(np.abs(self.bias)) if self.elements else 0
        bias = f"{self.bias[largest]:+.2f} std" + f" in [{largest}]" * (len(self.bias) > 1)
        long_run = f"{self.long_run:.3g}" + ", too large" * self.persistent
        cells = {
            "": ONLY,
            "elements": f"{self.elements:,}",
            "NIS / m": f"{self.nis_ratio:.3g}",
            "size": judged("consistent" if self.consistent else wrong, self.nis_p_value),
            "whiteness": judged("white" if self.white else "correlated", self.whiteness_p_value),
            "bias": judged(bias if self.biased else "none", self.bias_p_value),
            "long run": judged(long_run, self.long_run_p_value),
        }
        return [Table(list(cells), [list(cells.values())]), *_advice({ONLY: self})]


# Past this NIS for each element, a wrong model is as likely as a wrong noise.
_DIVERGED = 30


class _Summary(Report, dict):
    """Per-sensor figures that print as one table."""

    def _parts(self) -> list[str | Table]:
        tables = {name: figures._parts()[0] for name, figures in self.items()}
        rows = [[name, *table.rows[0][1:]] for name, table in tables.items()]
        tests = {name: each for name, each in self.items() if isinstance(each, InnovationTests)}
        return [Table(next(iter(tables.values())).header, rows), *(_advice(tests) if tests else ())]


def _mask_repeats(sensors: Mapping[str, InnovationTests]) -> str:
    held = [f"{name}, {tests.held} times" for name, tests in sensors.items() if tests.held > 1]
    return (
        f"Readings seem to be held and repeated between fixes ({'; '.join(held)}), and the filter "
        "counts each repeat as news. Mask the repeats first: y[1:][y[1:] == y[:-1]] = np.nan."
    )


def _advice(sensors: Mapping[str, InnovationTests]) -> list[str]:
    """What to try next, in the order to try it."""
    heard, steps = [tests for tests in sensors.values() if tests.elements], []
    sizes = [tests.nis_ratio for tests in heard if not tests.consistent]
    if len(heard) < len(sensors):
        steps.append("No reading of a sensor was used: see kalmax.rejections.")
    if any(tests.held > 1 for tests in heard):
        steps.append(_mask_repeats(sensors))
    if max(sizes, default=0) > _DIVERGED:
        steps.append(
            "Innovations so large may mean wrong axes, signs, units or clocks: check those."
        )
    if max(sizes, default=0) > 1:
        steps.append("Learn the noises with kalmax.fit, if you have not.")
    elif sizes:
        steps.append(
            "Innovations that are too small are right after a long-run fit or kalmax.inflate, and so is "
            "some correlation. Otherwise, learn the noises with kalmax.fit."
        )
    if any(tests.biased for tests in heard):
        steps.append(
            "Calibrate the biased sensor, or give its offset a state with kalmax.add_shaping_filter."
        )
    if any(tests.persistent or tests.biased for tests in heard):
        steps.append(
            'Allow for the errors that persist with kalmax.fit(..., loss="long_run"), or after that '
            "with kalmax.inflate."
        )
    elif any(tests.whiteness_p_value >= 0 and not tests.white for tests in heard):
        steps.append("Look for a missing state or a delay, with kalmax.plot.autocorrelation.")
    if not heard or any(np.isnan(tests.whiteness_p_value) for tests in heard):
        steps.append("Give it more readings: there are too few for all the tests.")
    sound = (
        "No fault was found, but an error that looks like motion leaves no trace here. Check against "
        "any truth with kalmax.score."
    )
    return ["", textwrap.fill(f"Next: {' '.join(steps or [sound])}", 96)]


def is_one_run(result: AbstractResult) -> bool:
    """Whether a result is neither traced nor a batch, so that the host can read it."""
    return not is_traced(result) and not result.status.code.ndim


def one_run(result: FilterResult | SmoothResult) -> FilterResult:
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
    """Test each sensor's innovations for size, whiteness, a steady bias and long-run variance.

    The last two find the errors that make a tuned filter overconfident: those too slow for a few lags to
    show. The long run is the square root of an element's number of readings.

    It also notices a reading that a logger held, and repeated at a steady rate until the next fix.

    A gate trims the largest innovations, so a tight one makes `nis_ratio` a little low.

    Args:
        result: One successful run of `filter` or `smooth`, outside `jit` and `vmap`.
        lags: The number of autocorrelations, counted in an element's own readings; up to a million.
        level: The chance that a right filter fails each test.

    Returns:
        An `InnovationTests`, or a dict of them for named sensors. Either prints as a table, and what
        to try next.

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

        Newey and West (1987). A simple, positive semi-definite, heteroskedasticity and autocorrelation
        consistent covariance matrix. Econometrica 55(3).
    """
    result, summary = one_run(result), _Summary()
    lags, level = check_count(lags, "lags", most=1_000_000), as_fraction(level, "level")
    covs, named = result.innovation_cov, has_named_reports(result)
    for name, report in reports_of(result).items():
        arrays = report.innovation, covs[name] if named else covs, report.used
        whitened, own = _standardised(*map(np.asarray, arrays))
        count, square = int(np.sum(~np.isnan(whitened))), float(np.nansum(whitened**2))
        size_p = 2 * float(min(chdtr(count, square), chdtrc(count, square))) if count else np.nan
        correlations, white_p = _ljung_box(whitened, lags)
        ratio = square / count if count else np.nan
        figures = count, ratio, size_p, correlations, white_p
        slow = _slow_errors(own, level)
        held = hold_length(np.asarray(report.innovation), np.asarray(result.predicted.mean))
        summary[name] = InnovationTests(*figures, size_p > level, white_p > level, *slow, held)
    return summary if named else summary[ONLY]


def _standardised(innovation: np.ndarray, S: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Innovations with unit covariance; and `S^-1 r`, with each element in its own deviations.

    Both are NaN where an element is unused, or not yet predictable.
    """
    used = used & ~np.any(used & np.isinf(np.diagonal(S, axis1=1, axis2=2)), axis=1, keepdims=True)
    S = np.where(used[:, :, None] & used[:, None, :], S, np.eye(used.shape[1]))
    W = np.linalg.inv(np.linalg.cholesky(S))
    whitened = np.einsum("kij,kj->ki", W, np.where(used, innovation, 0))
    own = np.einsum("kij,ki->kj", W, whitened) / np.linalg.norm(W, axis=1)
    return np.where(used, [whitened, own], np.nan)


def _slow_errors(
    own: np.ndarray, level: float
) -> tuple[np.ndarray, float, bool, float, float, bool]:
    """The figures of `InnovationTests` on bias, and those on long-run variance."""
    bias, p_values, ratios = np.full(own.shape[1], np.nan), [], []
    for j, column in enumerate(own.T):
        if len(z := column[~np.isnan(column)]):
            bias[j], places = z.mean(), np.arange(len(z)) / np.sqrt(len(z))
            # Errors that wander leave a mean too, but not a steady one.
            wander = max(long_run_variance(z - bias[j], places).ratio, 1)
            p_values.append(2 * ndtr(-abs(bias[j]) * np.sqrt(len(z) / wander)))
            ratios.append(long_run_variance(z, places))
    worst = min(ratios, key=lambda found: (found.p_value, -found.ratio), default=VarianceRatio())
    least = [min(p_values, default=np.nan), worst.p_value]
    bias_p, long_p = np.minimum(np.multiply(least, len(ratios)), 1).tolist()
    return bias, bias_p, bias_p < level, worst.ratio, long_p, long_p < level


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
