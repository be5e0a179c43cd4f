"""The forward pass, row by row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import all_finite
from .._methods.base import AbstractMethod, Outcome, Report
from .._model.causes import Cause
from .._model.compiled import compiled
from .._model.status import Code, Status, poisoned, unless
from .results import FilterResult
from .run import Here, Run
from .shortcuts import fastest, stepper


class Record(NamedTuple):
    """What a `FilterResult` keeps of one row."""

    predicted: Any
    belief: Any
    reports: dict[str, Report]
    extras: dict[str, Array] | None
    log_likelihood: Float[Array, ""]

    @staticmethod
    def of(method: AbstractMethod, predicted: Any, outcome: Outcome) -> "Record":
        beliefs = method._record(predicted), method._record(outcome.belief)
        return Record(*beliefs, outcome.reports, outcome.extras, outcome.log_likelihood)


@compiled
def run_filter(run: Run) -> FilterResult:
    return fastest(_filter, run)


def _filter(run: Run, settling: bool) -> FilterResult:
    def body(state: Any, here: Here, _: None) -> tuple[Any, Code, Record]:
        state, predicted, outcome = rows.step(state, here)
        return state, outcome.code, Record.of(here.method, predicted, outcome)

    run, status = run.prepare()
    rows, (belief, status) = stepper(run, settling), run.start(status)
    state, status, records = run.sweep(body, rows.start(belief), status)
    return gathered(run, rows.belief(state), status, records)


def gathered(run: Run, final: Any, status: Status, records: Record) -> FilterResult:
    status = _closed(run, final, status)
    return FilterResult(
        status=status,
        beliefs=records.belief,
        predicted=records.predicted,
        final=poisoned(final, status.code),
        _reports=records.reports,
        _extras=records.extras,
        _named=run.model._named,
        log_likelihood=poisoned(jnp.sum(records.log_likelihood), status.code),
        row_log_likelihood=records.log_likelihood,
    )


@compiled
def run_log_likelihood(run: Run) -> tuple[Float[Array, ""], Status]:
    return fastest(_log_likelihood, run)


def _log_likelihood(run: Run, settling: bool) -> tuple[Float[Array, ""], Status]:
    def body(carry: Any, here: Here, _: None) -> tuple[Any, Code, None]:
        state, _, outcome = rows.step(carry[0], here)
        return (state, carry[1].plus(outcome.log_likelihood)), outcome.code, None

    run, status = run.prepare()
    rows, (belief, status) = stepper(run, settling), run.start(status)
    (state, total), status = run.reduce(
        body, (rows.start(belief), RunningSum.zero(run.dtype)), status
    )
    status = _closed(run, rows.belief(state), status)
    return poisoned(total.value, status.code), status


class RunningSum(NamedTuple):
    """A sum with Kahan's compensation in float32, where a long series would outgrow its terms."""

    value: Array
    lost: Array | None

    @staticmethod
    def zero(dtype: Any) -> "RunningSum":
        zero = jnp.zeros((), dtype)
        return RunningSum(zero, zero if dtype == jnp.float32 else None)

    def plus(self, term: Array) -> "RunningSum":
        if self.lost is None:
            return RunningSum(self.value + term, None)
        term = term + self.lost
        value = self.value + term
        return RunningSum(value, jax.lax.stop_gradient(term - (value - self.value)))


def _closed(run: Run, final: Any, status: Status) -> Status:
    """Each prediction checks the row before it, which leaves the last row."""
    finite = all_finite(final.mean, final._spread().variances())
    return status._then(unless(finite, Cause.OVERFLOW), run.timeline.length - 1)
