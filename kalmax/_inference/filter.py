"""The verbs that run forward over readings."""

from typing import Any

from jaxtyping import Array, Float, PRNGKeyArray

from .._base.status import raise_if_failed
from .._engine.compiled import raising
from .._engine.forward import run_filter, run_log_likelihood
from .._engine.method import AbstractMethod
from .._engine.results import FilterResult
from .._model.model import Model
from .arguments import run_over


def filter(
    model: Model,
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    parallel: bool = False,
    throw: bool = True,
) -> FilterResult:
    """Estimate each row's state from the readings up to it.

    Args:
        model: What the world does.
        ys: Readings of shape `(T, m)`, or `(T,)` when `m` is 1; a dict of them for named sensors.
            NaN marks a missing element.
        method: By default `KF()` for a linear model and `EKF()` otherwise, in information form if
            the prior is an `Information`.
        times: Each row's time: numbers, dates or a `Times`. By default it is the row's number.
        inputs: A pytree of arrays with `T` rows. Row `k` drives the transition into row `k`.
        t0: The time of the prior. One transition then leads to row 0.
        k0: The number of the first row.
        key: For a random method.
        missing: False promises that `ys` has no gaps, so a batch can share its covariances.
        parallel: Use an associative scan, of depth `log T`, for a linear model.
        throw: Whether a numerical failure raises. If not, see the result's `ok` and `status`.
    """
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    with raising(throw):
        result = run.algorithm.filter_in_parallel(run) if parallel else run_filter(run)
    return raise_if_failed(result, result.status, throw)


def log_likelihood(
    model: Model,
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log density of the readings, with no per-row storage. The arguments are `filter`'s.

    With `throw=False`, a failure gives NaN.
    """
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    with raising(throw):
        return raise_if_failed(*run_log_likelihood(run), throw)
