"""The tests behind a study's verdict, run on the host.

Rows of one trial are correlated, but trials are independent. So every test is over trials: one on
each trial's sum over rows, and one on each row with Bonferroni's correction.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from .trial import SumOfSquares

# The chance of a false alarm from all the tests of a verdict together, and from the test of bias.
FALSE_ALARM = 0.004
# What the tests of the states, one by one, add to that.
STATES_FALSE_ALARM = 0.001
# However many trials resolve it, a covariance this close to right is right.
TOLERANCE = 0.02
# The same for one state's variance, which is 5% in its deviation.
STATE_TOLERANCE = 0.1
# The same for a bias, in standard deviations.
BIAS_TOLERANCE = 0.05
# A study that would miss a covariance wrong by this factor cannot call a filter consistent.
RESOLUTION = 2.0


class Finding(NamedTuple):
    """What the tests say of one score."""

    ratio: float  # of the score to its expected value, over all rows
    low: float
    high: float
    rows_above: int
    rows_below: int
    limits: np.ndarray  # of each row's mean, shaped (T, 2); NaN where there is nothing to test

    @property
    def above(self) -> bool:
        return self.ratio > self.high or self.rows_above > 0

    @property
    def below(self) -> bool:
        return self.ratio < self.low or self.rows_below > 0


def judge(score: SumOfSquares, white: bool, level: float, tolerance: float = TOLERANCE) -> Finding:
    """Test a tallied score. `white` says that a right filter's rows would be independent."""
    trials, degrees = float(score.rows.trials), np.asarray(score.degrees.mean, float)
    live, limits = degrees > 0, np.full((len(degrees), 2), np.nan)
    if not trials or not live.any():
        return Finding(np.nan, 0.0, np.inf, 0, 0, limits)
    rows, expected = np.asarray(score.rows.mean, float)[live], degrees[live]
    variances = np.maximum(2 / expected, _relative_variance(score.rows)[live])
    low, high = _band(variances / trials, level / 2 / live.sum(), tolerance)
    limits[live] = np.stack([low * expected, high * expected], axis=1)
    above, below = int(np.sum(~(rows <= high * expected))), int(np.sum(rows < low * expected))

    independent, dependent = 2 / degrees.sum(), (np.sqrt(2 * degrees).sum() / degrees.sum()) ** 2
    measured = float(_relative_variance(score.overall))
    if white:
        variance = max(independent, measured)
    elif trials < 5:
        variance = dependent
    else:  # The variance is itself estimated from these trials, so allow for it being too low.
        caution = (special.stdtrit(trials - 1, level / 40) / special.ndtri(level / 4)) ** 2
        variance = max(independent, measured, min(dependent, measured * caution))
    low, high = _band(np.asarray(variance / trials), level / 2, tolerance)
    ratio = float(score.overall.mean) / degrees.sum()
    return Finding(ratio, float(low), float(high), above, below, limits)


def judge_states(scores: SumOfSquares) -> list[Finding]:
    """Test each element of the state on its own."""
    n = scores.overall.mean.shape[-1]
    each = (jax.tree.map(lambda x, i=i: x[..., i] if x.ndim else x, scores) for i in range(n))
    return [judge(score, False, STATES_FALSE_ALARM / n, STATE_TOLERANCE) for score in each]


def _relative_variance(tally: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        scatter, mean = np.asarray(tally.scatter, float), np.asarray(tally.mean, float)
        return np.nan_to_num(scatter / max(float(tally.trials) - 1, 1) / mean**2, posinf=0)


def _band(variance: np.ndarray, level: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The central interval of a gamma variable with mean 1, no narrower than the tolerance."""
    low = special.gammaincinv(1 / variance, level / 2) * variance
    high = special.gammainccinv(1 / variance, level / 2) * variance
    return np.minimum(low, 1 - tolerance), np.maximum(high, 1 + tolerance)


def verdict(nees: Finding, others: list[Finding], failed: int) -> str:
    above, below = any(f.above for f in (nees, *others)), any(f.below for f in (nees, *others))
    if above or below:
        return "mixed" if above and below else "overconfident" if above else "conservative"
    return "inconclusive" if failed or nees.high > RESOLUTION else "consistent"


def is_biased(error: Any, drift: Any, filter_variances: np.ndarray) -> bool:
    """Student's test of each element's mean error: at each row, and averaged over the rows."""
    trials = float(error.trials)
    if trials < 2:
        return False

    def significant(mean: np.ndarray, scatter: np.ndarray, unit: Any) -> bool:
        limit = -special.stdtrit(trials - 1, FALSE_ALARM / 4 / mean.size)
        standard_error = np.sqrt(scatter / (trials - 1) / trials)
        large = (np.abs(mean) > BIAS_TOLERANCE * unit) & (unit > 0)
        return bool(np.any(large & (np.abs(mean) > limit * standard_error)))

    scatter = np.diagonal(np.asarray(error.scatter), axis1=-2, axis2=-1)
    by_row = significant(np.asarray(error.mean), scatter, np.sqrt(np.abs(filter_variances)))
    return by_row or significant(np.asarray(drift.mean), np.asarray(drift.scatter), 1.0)
