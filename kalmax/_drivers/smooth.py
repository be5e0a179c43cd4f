"""The verbs that look back: smoothing, and draws of whole paths."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .._methods.base import AbstractMethod
from .._methods.gaussian import AbstractGaussianMethod
from .._methods.options import as_setting, check_damping
from .._methods.particle_filter import ParticleFilter
from .._model.arrays import as_key, check_count, check_size
from .._model.compiled import raising
from .._model.markers import resolve
from .._model.model import Model
from .._model.status import checked
from .gaussian_smoother import run_path_sampler, run_smoother
from .particle_smoother import run_particle_paths, run_particle_smoother
from .results import Paths, SmoothResult
from .run import Run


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
    run = Run.over(model, ys, method, times, inputs, t0, k0, key, missing)
    particles = _uses_particles(run, "smooth")
    if particles and (iterations > 1 or lag is not None or damping or parallel):
        raise ValueError(
            "ParticleFilter smooths by drawing whole paths, so it takes none of iterations, lag, "
            "damping and parallel."
        )
    with raising(throw):
        if particles:
            result = run_particle_smoother(run)
        else:
            result = run_smoother(run, iterations, lag, damping, parallel)
    return checked(result, result.status, throw)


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
    run = Run.over(model, ys, method, times, inputs, t0, k0, method_key, missing)
    sampler = run_particle_paths if _uses_particles(run, "sample_paths") else run_path_sampler
    paths = check_count(paths, "paths")
    check_size(paths=paths, rows=run.timeline.length, states=resolve(model.prior).mean.size)
    with raising(throw):
        result = sampler(run, key, paths)
    return checked(result, result.status, throw)


def _uses_particles(run: Run, verb: str) -> bool:
    if not isinstance(run.method, AbstractGaussianMethod | ParticleFilter):
        raise ValueError(
            f"{verb} does not support {type(run.method).__name__}. Use a Gaussian method such as "
            "UKF, or ParticleFilter."
        )
    return isinstance(run.method, ParticleFilter)
