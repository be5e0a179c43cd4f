"""The verbs that look back: smoothing, and draws of whole paths."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .._base.arrays import as_key, as_setting, check_count, check_size
from .._base.markers import resolve
from .._base.status import raise_if_failed
from .._engine.compiled import raising
from .._engine.method import AbstractMethod, SmoothingOptions
from .._engine.results import Paths, SmoothResult
from .._kalman.method import check_damping
from .._model.model import Model
from .arguments import run_over


def smooth(
    model: Model,
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    iterations: int = 1,
    lag: int | None = None,
    damping: float = 0.0,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    parallel: bool = False,
    throw: bool = True,
) -> SmoothResult:
    """Estimate each row's state from later readings too. Other arguments are `filter`'s.

    Smoothing always uses the optimal gain, even where the filter has a fixed one. Consider states
    keep the mean and covariance that the filter gave them. `ParticleFilter` smooths by drawing
    paths backward through its particles. `MixtureFilter`, `IMM` and `EnKF` do not smooth.

    Args:
        iterations: Passes over the data. Each after the first linearises both the dynamics and the
            sensors about the newest smoothed beliefs.
        lag: Use only this many rows after each row. The cost grows with it.
        damping: The fraction of each move of the linearisation points to hold back.
    """
    check_count(iterations, "iterations")
    check_damping(damping := as_setting(damping))
    if lag is not None:
        lag = check_count(lag, "lag", least=0)
        if iterations > 1:
            raise ValueError("iterations would let every row see all the data, which lag forbids. "
                             "Iterate each update instead, as in EKF(iterations=3).")  # fmt: skip
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    with raising(throw):
        result = run.algorithm.smooth(run, SmoothingOptions(iterations, lag, damping, parallel))
    return raise_if_failed(result, result.status, throw)


def sample_paths(
    key: PRNGKeyArray,
    model: Model,
    ys: Any,
    method: AbstractMethod | None = None,
    *,
    paths: int = 1,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    missing: bool = True,
    throw: bool = True,
) -> Paths:
    """Draw `paths` whole state paths given all the readings. Other arguments are `filter`'s.

    The paths may hold a billion numbers in all.
    """
    method_key, key = jax.random.split(as_key(key))
    run = run_over(model, ys, method, times, inputs, t0, k0, method_key, missing)
    paths = check_count(paths, "paths")
    check_size(paths=paths, rows=run.timeline.length, states=resolve(model.prior).mean.size)
    with raising(throw):
        result = run.algorithm.sample_paths(run, key, paths)
    return raise_if_failed(result, result.status, throw)
