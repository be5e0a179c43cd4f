"""The verbs that look back: the RTS smoother and its kin, and draws of whole paths."""

import jax
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from .._checks.arrays import as_key, as_setting, check_count, check_size
from .._data.stamps import Time
from .._data.times import TimesLike
from .._engine.compiled import raising
from .._engine.method import AbstractMethod
from .._engine.passes import SmoothingOptions, sampled_paths, smoothed
from .._engine.results import Paths, SmoothResult
from .._failures.status import raise_if_failed
from .._kalman.method import MAX_ITERATIONS, check_damping
from .._markers.markers import resolve
from .._model.model import Model, Readings
from .._model.values import Inputs
from .arguments import run_over


def smooth(
    model: Model,
    ys: Readings,
    method: AbstractMethod | None = None,
    *,
    iterations: int = 1,
    lag: int | None = None,
    damping: float = 0.0,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    parallel: bool = False,
    throw: bool = True,
) -> SmoothResult:
    """Estimate each row's state from later readings too.

    With a Gaussian method this is the Rauch-Tung-Striebel (RTS) smoother, in that method's rule and
    form. It always uses the optimal gain, even where the filter has a fixed one. Consider states keep
    the mean and covariance that the filter gave them. `ParticleFilter` smooths by drawing paths backward
    through its particles. `MixtureFilter`, `IMM` and `EnKF` do not smooth.

    Args:
        model: As in `filter`.
        ys: As in `filter`.
        method: As in `filter`.
        iterations: Passes over the data. Each after the first linearises both the dynamics and the
            sensors about the newest smoothed beliefs.
        lag: Use only this many rows after each row: a fixed-lag smoother. The cost grows with it.
        damping: The fraction of each move of the linearisation points to hold back.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        key: As in `filter`.
        missing: As in `filter`.
        parallel: Use associative scans, of depth `log T`, for a linear model or with `iterations`.
        throw: As in `filter`.

    Returns:
        Each row's smoothed `mean` and `cov`, the `lag_one_cov`, and the forward pass as `filtered`.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> result = kx.smooth(model, [2.0, 4.0, 6.0])
        >>> print(result.filtered.mean[:, 0].round(2), result.mean[:, 0].round(2))
        [1. 2. 3.] [3. 3. 3.]

    References:
        Rauch, Tung and Striebel (1965). Maximum likelihood estimates of linear dynamic systems. AIAA
        Journal.
    """
    check_count(iterations, "iterations", most=MAX_ITERATIONS)
    check_damping(damping := as_setting(damping))
    if lag is not None:
        lag = check_count(lag, "lag", least=0)
        if iterations > 1:
            raise ValueError("iterations would let every row see all the data, which lag forbids. "
                             "Iterate each update instead, as in EKF(iterations=3).")  # fmt: skip
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    with raising(throw):
        result = smoothed(run, SmoothingOptions(iterations, lag, damping, bool(parallel)))
    return raise_if_failed(result, result.status, throw)


def sample_paths(
    key: PRNGKeyArray,
    model: Model,
    ys: Readings,
    method: AbstractMethod | None = None,
    *,
    paths: int = 1,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    missing: bool = True,
    throw: bool = True,
) -> Paths:
    """Draw whole state paths given all the readings, by filtering forward and sampling backward.

    With a Gaussian method they come from the joint posterior behind the RTS smoother.

    Args:
        key: A `jax.random.key`. It serves a random method too.
        model: As in `filter`.
        ys: As in `filter`.
        method: A Gaussian method or a `ParticleFilter`; by default as in `filter`.
        paths: How many to draw. They may hold a billion numbers in all.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        missing: As in `filter`.
        throw: As in `filter`.

    Returns:
        The `states`, of shape `(paths, T, size)`, and the forward pass as `filtered`.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> kx.sample_paths(jax.random.key(0), model, [2.0, 4.0, 6.0], paths=5).states.shape
        (5, 3, 1)

    References:
        Carter and Kohn (1994). On Gibbs sampling for state space models. Biometrika.

        Godsill, Doucet and West (2004). Monte Carlo smoothing for nonlinear time series. Journal of the
        American Statistical Association.
    """
    method_key, key = jax.random.split(as_key(key))
    run = run_over(model, ys, method, times, inputs, t0, k0, method_key, missing)
    paths = check_count(paths, "paths")
    check_size(paths=paths, rows=run.timeline.length, states=resolve(model.prior).mean.size)
    with raising(throw):
        result = sampled_paths(run, key, paths)
    return raise_if_failed(result, result.status, throw)
