"""What a Monte Carlo study found."""

import textwrap
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtri

from .._analysis.innovations import is_one_run
from .._display.tables import Report, Table
from .._failures.status import AbstractResult, Status
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import over_batch
from .._model.model import ONLY, PerSensor
from .._spaces.labels import TANGENT, Names, StateLabels
from .._spaces.own_spaces import own_elements
from . import verdict as tests
from .trial import DIVERGED, Outcome, Scores, SumOfSquares

_MEANINGS = {
    "consistent": "errors match the filter's covariance",
    "overconfident": "errors are larger than the filter's covariance says",
    "conservative": "errors are smaller than the filter's covariance says",
    "mixed": "the covariance is too small in some ways and too large in others",
    "inconclusive": "nothing is wrong, but trials failed or were too few to be sure",
}
_TESTED = (
    "Each score's mean over all rows must lie in its accepted range, and so must each state's squared "
    "error over its variance. A row fails if it passes limits that a right filter keeps within at "
    "every row. The 95% bounds are narrower: about one row in twenty leaves them by chance."
)
_COMPARED_STATES = 4


class Study(Report, AbstractResult):
    """Statistics over the trials that did not fail, for each row. It prints as a report.

    The bounds, the verdicts and `biased` are worked out on the host, so read them outside `jit`.
    Errors are those of the covariance: in a space of your own, its tangent elements.
    """

    _scores: Scores
    _outcomes: Outcome
    _named: bool = eqx.field(static=True)
    _labels: StateLabels = eqx.field(static=True)

    _repr_shown: ClassVar[tuple[str, ...]] = ("status", "trials", "nees", "nis", "bias", "rmse")

    @property
    def trials(self) -> int:
        """The number of trials run."""
        return self._outcomes.nees.shape[-1]

    @property
    def nees(self) -> Float[Array, "*batch T"]:
        """The mean normalised estimation error squared, which should be `n`, the covariance's rank."""
        return self._read(lambda scores: scores.nees.rows.average())

    @property
    def nis(self) -> PerSensor:
        """The mean normalised innovation squared, which should be `m`; a dict for named sensors."""
        return self._as_given(self._read(lambda s: {n: v.rows.average() for n, v in s.nis.items()}))

    @property
    def nees_bounds(self) -> Float[np.ndarray, "*batch T 2"]:
        """The interval in which a consistent filter's `nees` lies 95% of the time, at each row."""
        return _bounds(self._scores.nees)

    @property
    def nis_bounds(self) -> PerSensor:
        """The same for `nis`, shaped `(T, 2)`; a dict for named sensors."""
        return self._as_given({name: _bounds(score) for name, score in self._scores.nis.items()})

    @property
    def bias(self) -> Float[Array, "*batch T n"]:
        """The mean of the estimate less the truth."""
        return self._read(lambda scores: scores.error.average())

    @property
    def rmse(self) -> Float[Array, "*batch T n"]:
        """The root mean square error of each element."""
        (error, bias), xp = on_host((self._scores.error, self.bias)), namespace(self)
        scatter = xp.diagonal(error.scatter, axis1=-2, axis2=-1)
        with np.errstate(all="ignore"):
            return on_device(xp.sqrt(bias**2 + scatter / error.trials[..., None, None]))

    @property
    def error_cov(self) -> Float[Array, "*batch T n n"]:
        """The sample covariance of the errors, about `bias`."""
        return self._read(lambda scores: scores.error.variance())

    @property
    def filter_cov(self) -> Float[Array, "*batch T n n"]:
        """The mean of the covariances that the filter gave."""
        return self._read(lambda scores: scores.cov.average())

    @property
    def failed(self) -> Int[Array, "*batch"]:
        """The number of trials with a numerical failure, which the statistics leave out."""
        return on_device((~on_host(self.trial_status).ok).sum(axis=-1))

    @property
    def diverged(self) -> Int[Array, "*batch"]:
        """The number of trials that ended with a NEES past `100 n`. They stay in the statistics."""
        return on_device(on_host(self.trial_diverged).sum(axis=-1))

    @property
    def trial_status(self) -> Status:
        """Each trial's status."""
        return self._outcomes.status

    @property
    def trial_diverged(self) -> Bool[Array, "*batch trials"]:
        """Whether each trial diverged."""
        return self._outcomes.diverged

    @property
    def trial_nees(self) -> Float[Array, "*batch trials"]:
        """Each trial's NEES, averaged over its rows; NaN if it failed."""
        return self._outcomes.nees

    @property
    def verdict(self) -> str:
        """`"consistent"`, `"overconfident"`, `"conservative"`, `"mixed"` or `"inconclusive"`."""
        nees, nis = self._findings()
        return tests.verdict(nees, [*nis.values(), *self._state_findings()], int(self.failed))

    @property
    def state_verdicts(self) -> dict[str, str]:
        """Each state's own verdict, by its name in the covariance, or else as `"x[0]"` and so on.

        It is `"untested"` for a state whose variance is always zero or infinite.
        """
        verdicts = dict.fromkeys(self._names(), "untested")
        for name, finding in zip(self._names(), self._state_findings(), strict=False):
            if not np.isnan(finding.ratio) or finding.above:
                verdicts[name] = tests.verdict(finding, [], int(self.failed))
        return verdicts

    @property
    def biased(self) -> bool:
        """Whether some element's mean error is too far from zero to be chance."""
        scores = self._on_host()
        variances = np.diagonal(scores.cov.mean, axis1=-2, axis2=-1)
        return tests.is_biased(scores.error, scores.drift, variances)

    def _parts(self) -> list[str | Table] | None:
        if not is_one_run(self):
            return None
        nees, nis = self._findings()
        rows, verdict = self._scores.nees.rows.mean.shape[-1], self.verdict
        lines = [
            f"Monte Carlo study: {self.trials:,} trials of {rows:,} rows",
            f"Verdict: {verdict} ({_MEANINGS[verdict]})",
            f"Bias: {'significant' if self.biased else 'none found'}",
            f"Failed: {int(self.failed):,}. Diverged (last NEES past {DIVERGED} n): {int(self.diverged):,}.",
        ]
        if self.failed:
            lines.append(textwrap.fill(self.trial_status.message, 96))
        scores = [_score_line("NEES", nees, self._scores.nees)]
        for name, score in self._scores.nis.items():
            scores.append(_score_line(f"NIS {name}" if self._named else "NIS", nis[name], score))
        header = ["", "mean", "expected", "accepted", "rows failed", "rows outside 95%"]
        tested = textwrap.fill(_TESTED, 96)
        return [*lines, "", Table(header, scores), "", self._state_table(), "", tested]

    def _state_table(self) -> Table:
        bias, rmse, cov = on_host((self.bias, self.rmse, self.filter_cov))
        last = np.stack([bias[-1], rmse[-1], np.sqrt(np.abs(np.diagonal(cov[-1])))], axis=1)
        findings, rows = self._state_findings(), []
        names = self._labels.captions(self._names())
        for i, (name, verdict) in enumerate(zip(names, self.state_verdicts.values(), strict=True)):
            tested = ["-"] * 3 if verdict == "untested" else _tested(findings[i], 1)
            rows.append([name, verdict, *tested, *(f"{x:.3g}" for x in last[i])])
        header = ["", "verdict", "error^2 / var", "accepted", "rows failed"]
        return Table([*header, "last bias", "last RMSE", "last std"], rows)

    def _names(self) -> Names:
        return self._labels.tangent_labels(self._scores.drift.mean.shape[-1])

    def _state_findings(self) -> list[tests.Finding]:
        states = self._on_host().states
        return [] if states is None else tests.judge_states(states)

    def _findings(self) -> tuple[tests.Finding, dict[str, tests.Finding]]:
        scores, level = self._on_host(), tests.FALSE_ALARM / 2
        nis = {n: tests.judge(s, True, level / len(scores.nis)) for n, s in scores.nis.items()}
        return tests.judge(scores.nees, False, level), nis

    def _on_host(self) -> Scores:
        if not is_one_run(self):
            raise ValueError(
                "A verdict is for one study, outside jit. Return the study from jit, and pick one "
                "from a batch with jax.tree.map(lambda x: x[i], study)."
            )
        return jax.device_get(self._scores)

    def _read(self, function: Callable[[Scores], Any]) -> Any:
        return on_device(over_batch(function, self.status.code.ndim)(self._scores))

    def _as_given(self, values: dict[str, Any]) -> Any:
        return values if self._named else values[ONLY]


def study_labels(study: Study) -> StateLabels:
    return study._labels


def row_limits(study: Study) -> tuple[np.ndarray, PerSensor]:
    """What each row's `nees` and `nis` must keep within, or fail."""
    nees, nis = study._findings()
    return nees.limits, study._as_given({name: finding.limits for name, finding in nis.items()})


def is_outside(rows: Float[np.ndarray, " T"], interval: Float[np.ndarray, "T 2"]) -> np.ndarray:
    return (rows < interval[:, 0]) | ~(rows <= interval[:, 1])


def _bounds(score: SumOfSquares) -> np.ndarray:
    trials = np.maximum(np.asarray(score.rows.trials, float), 1)[..., None, None]
    degrees = np.asarray(score.degrees.mean, float)[..., None] * trials
    return np.where(degrees > 0, chdtri(degrees, [0.975, 0.025]), 0) / trials


def _score_line(label: str, finding: tests.Finding, score: SumOfSquares) -> list[str]:
    degrees = np.asarray(score.degrees.mean)
    expected = degrees.sum() / max(np.count_nonzero(degrees), 1)
    mean, accepted, failed = _tested(finding, expected)
    outside = np.sum((degrees > 0) & is_outside(np.asarray(score.rows.mean), _bounds(score)))
    of_all = f"{outside:,} of {np.count_nonzero(degrees):,}"
    return [label, mean, f"{expected:.3g}", accepted, failed, of_all]


def _tested(finding: tests.Finding, expected: float) -> list[str]:
    accepted = f"{finding.low * expected:.3g} to {finding.high * expected:.3g}" if expected else "-"
    counts = {"high": finding.rows_above, "low": finding.rows_below}
    failed = ", ".join(f"{count:,} {side}" for side, count in counts.items() if count)
    return [f"{finding.ratio * expected:.4g}", accepted, failed or "0"]


class Comparison(Report, dict[Any, Study]):
    """Studies that share their random draws, by name or by parameter value. It prints as a table."""

    def _parts(self) -> list[Table] | None:
        if not all(map(is_one_run, self.values())):
            return None
        rows = []
        for name, study in self.items():
            nees, nis = study._findings()
            ratios = " ".join(f"{finding.ratio:.3g}" for finding in nis.values())
            errors = np.sqrt(np.mean(np.asarray(study.rmse) ** 2, axis=0))
            rmse = " ".join(f"{x:.3g}" for x in errors[:_COMPARED_STATES])
            if len(errors) > _COMPARED_STATES:
                rmse += f" and {len(errors) - _COMPARED_STATES} more"
            counts = f"{int(study.failed)}", f"{int(study.diverged)}"
            rows.append([str(name), study.verdict, f"{nees.ratio:.3g}", ratios, *counts, rmse])
        tangent = any(own_elements(s._labels.space, len(s._names())).any() for s in self.values())
        header = [
            "",
            "verdict",
            "NEES / n",
            "NIS / m",
            "failed",
            "diverged",
            TANGENT * tangent + "RMSE",
        ]
        return [Table(header, rows)]


jax.tree_util.register_pytree_node(
    Comparison,
    lambda studies: (tuple(studies.values()), tuple(studies)),
    lambda names, studies: Comparison(zip(names, studies, strict=True)),
)
