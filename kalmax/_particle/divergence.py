"""The warning that an ensemble has lost the truth, which shows as innovations far outside its spread."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._engine.results import FilterResult, has_named_reports, reports_of
from .._engine.row import InnovationReport
from .._failures.status import on_trial
from .._jax.trees import is_traced
from .._linalg import safe_divide

# A run has diverged if most of a sensor's readings are far off, or most of its last so many.
_RECENT = 20
# Fewer far readings than this may be outliers, or the start from a poor prior.
_FEWEST = 5


def warn_if_diverged(result: FilterResult, throw: bool) -> FilterResult:
    """Within a trace it takes a callback, which only a run that may raise is allowed."""
    reports = reports_of(result)
    ok = result.ok
    if is_traced(ok) and (not throw or on_trial.value):
        return result
    named = has_named_reports(result)
    excess = {
        f"sensor {name!r}" if named else "the sensor": _excess(lax.stop_gradient(report), ok)
        for name, report in reports.items()
    }
    if not is_traced(excess):
        _warn(excess)
        return result
    # The callback's value enters the results, so that the compiler cannot drop it.
    one = jax.jit(_warn_later)(excess)
    return jax.tree.map(lambda x: x * one.astype(x.dtype) if eqx.is_inexact_array(x) else x, result)


@jax.jit
def _excess(reports: InnovationReport, ok: Bool[Array, ""]) -> Float[Array, ""]:
    """How many times too large a sensor's NIS is in the rows that show divergence; or 0."""
    ratio, far = jax.vmap(_judged)(reports)
    read = ~jnp.isnan(reports.innovation).all(axis=1)
    recent = read & (jnp.cumsum(read[::-1], dtype=jnp.int32)[::-1] <= _RECENT)

    def over(rows: Bool[Array, " T"]) -> Float[Array, ""]:
        count = jnp.sum(rows & far, dtype=ratio.dtype)
        lost = ok & (count >= _FEWEST) & (2 * count > jnp.sum(rows, dtype=ratio.dtype))
        return jnp.where(lost, jnp.sum(ratio, where=rows & far) / count, 0)

    return jnp.maximum(over(recent), over(read))


def _judged(report: InnovationReport) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """One reading's NIS for each element, and whether it is far from the ensemble."""
    present = jnp.sum(~jnp.isnan(report.innovation), dtype=report.nis.dtype)
    used = jnp.sum(report.used, dtype=report.nis.dtype)
    # A few elements that a gate has set aside say nothing against the ensemble.
    trimmed = (used < present) & (2 * used >= present)
    squares = safe_divide(report.innovation**2, report.cov.variances())
    nis = jnp.where(trimmed, jnp.sum(squares, where=report.used), report.nis)
    size = jnp.where(trimmed, used, present)
    # Twice a chi-square's mean and deviation: a right filter passes this at 3% of rows at most.
    return safe_divide(nis, size), nis > 2 * (size + jnp.sqrt(2 * size))


def _warn(excess: dict[str, Any]) -> np.ndarray:
    ratios = {name: np.ravel(ratio) for name, ratio in excess.items()}
    lost = np.any([ratio > 0 for ratio in ratios.values()], axis=0)
    if lost.any():
        first = lost.argmax()
        name = max(ratios, key=lambda name: ratios[name][first])
        runs = f" in {lost.sum()} of {len(lost)} runs, first in run {first}" * (len(lost) > 1)
        warnings.warn(
            f"The ensemble has diverged{runs}: the NIS of {name} stays about "
            f"{ratios[name][first]:.3g} times too large, so errors are far larger than the spread "
            "says. Use more members or more inflation; or check the model's noises and that sensor.",
            stacklevel=5,
        )
    return np.ones((), np.float32)


@jax.custom_batching.custom_vmap
def _warn_later(excess: dict[str, Array]) -> Float[Array, ""]:
    """The number 1. Only a run that has diverged pays for the callback."""

    def call_back() -> Array:
        return jax.pure_callback(_warn, jax.ShapeDtypeStruct((), jnp.float32), excess)

    lost = jnp.stack([jnp.any(ratio > 0) for ratio in excess.values()]).any()
    return lax.cond(lost, call_back, lambda: jnp.ones((), jnp.float32))


@_warn_later.def_vmap
def _(size: int, batched: Any, excess: dict[str, Array]) -> tuple[Array, bool]:
    """One check for a whole batch, so that `vmap` keeps the callback behind its branch."""
    return _warn_later(
        dict(zip(excess, jnp.broadcast_arrays(*excess.values()), strict=True))
    ), False
