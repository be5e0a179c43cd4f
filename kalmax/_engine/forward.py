"""The forward pass, row by row."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compiler import kernels_are_on
from .._distributions.belief import AbstractBelief, lazy_cov
from .._failures.causes import Cause
from .._failures.status import Code, Status, fail_unless, nan_if_failed, with_failure, with_flags
from .._jax.batches import in_chunks, with_derivative_of
from .._jax.trees import closure_convert
from .._linalg import all_finite
from .._model.model import has_named_sensors
from .compiled import compiled
from .method import AbstractAlgorithm
from .passes import shortcut_of
from .results import FilterResult, labelled, with_clock
from .row import InnovationReport, RowModel, UpdateResult
from .run import Run

Result = TypeVar("Result")


class Record(NamedTuple):
    """What a `FilterResult` keeps of one row."""

    predicted: AbstractBelief
    belief: AbstractBelief
    reports: dict[str, InnovationReport]
    extras: dict[str, Array] | None
    log_likelihood: Float[Array, ""]

    @staticmethod
    def of(
        algorithm: AbstractAlgorithm, predicted: AbstractBelief, result: UpdateResult
    ) -> "Record":
        beliefs = algorithm.record(predicted), algorithm.record(result.belief)
        return Record(*beliefs, result.reports, result.extras, result.log_likelihood)


@compiled
def run_filter(run: Run) -> FilterResult:
    return _fastest(_filter, run)(run)


def _filter(shortcut: AbstractAlgorithm | None, run: Run) -> FilterResult:
    def body(state: Any, row: RowModel, _: None) -> tuple[Any, Code, Record]:
        state, predicted, result = (shortcut or row.algorithm).step(state, row)
        return state, result.code, Record.of(row.algorithm, predicted, result)

    run, status = run.prepare()
    belief, status = run.start(status)
    state, status, records = run.sweep(
        body, (shortcut or run.algorithm).init(belief), status, name="filter"
    )
    return gathered(run, run.algorithm.belief_of(state), status, records)


def gathered(run: Run, final: AbstractBelief, status: Status, records: Record) -> FilterResult:
    status = _closed(run, final, status)
    reports = records.reports, records.extras, has_named_sensors(run.model)
    final, total = nan_if_failed((final, jnp.sum(records.log_likelihood)), status.code)
    beliefs = records.belief, records.predicted, final
    result = FilterResult(status, *reports, *beliefs, total, records.log_likelihood)
    return with_clock(labelled(result, run.model), run.timeline.clock(run.dtype))


def _fastest(
    forward: Callable[[AbstractAlgorithm | None, Run], Result], run: Run
) -> Callable[[Run], Result]:
    """`forward` with its shortcut, in the way that suits the run. Derivatives take the plain way."""
    plain = functools.partial(forward, None)
    shortcut = shortcut_of(run)
    if shortcut is not None:
        return with_derivative_of(plain, functools.partial(forward, shortcut))
    if kernels_are_on() or (run.model.linear and not run.gaps):
        return plain  # Chunks would undo a kernel's threads, or a batch's shared covariances.
    pure, constants, _ = closure_convert(functools.partial(plain, run))
    return lambda _: with_derivative_of(pure, in_chunks(pure))(constants)


@compiled
def run_log_likelihood(run: Run) -> tuple[Float[Array, ""], Status]:
    return _fastest(_log_likelihood, run)(run)


def _log_likelihood(
    shortcut: AbstractAlgorithm | None, run: Run
) -> tuple[Float[Array, ""], Status]:
    def body(carry: Any, row: RowModel, _: None) -> tuple[Any, Code, None]:
        (state, lost), total = carry
        state, _predicted, result = (shortcut or row.algorithm).step(state, row)
        total, lost = _added(total, lost, result.log_likelihood)
        return ((state, lost), total), result.code, None

    run, status = run.prepare()
    (belief, status), zero = run.start(status), jnp.zeros((), run.dtype)
    start = (shortcut or run.algorithm).init(belief), zero if run.dtype == jnp.float32 else None
    (state, _), total, status = run.reduce(body, start, zero, status, name="log-likelihood")
    status = _closed(run, run.algorithm.belief_of(state), status)
    return nan_if_failed(total, status.code), status


def _added(total: Array, lost: Array | None, term: Array) -> tuple[Array, Array | None]:
    """A sum, with Kahan's compensation in float32, where a long series would outgrow its terms."""
    if lost is None:
        return total + term, None
    value = total + (term := term + lost)
    return value, jax.lax.stop_gradient(term - (value - total))


def _closed(run: Run, final: AbstractBelief, status: Status) -> Status:
    """Each prediction checks the row before it, which leaves the last row."""
    finite = all_finite(final.mean, lazy_cov(final).variances())
    status = with_failure(status, fail_unless(finite, Cause.OVERFLOW), run.timeline.length - 1)
    return with_flags(status, run.flags)
