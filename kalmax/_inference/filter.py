"""The verbs that run forward over readings."""

from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._data.stamps import Time
from .._data.times import TimesLike
from .._engine.compiled import raising
from .._engine.forward import run_filter, run_log_likelihood
from .._engine.method import AbstractMethod
from .._engine.passes import filtered_in_parallel
from .._engine.results import FilterResult
from .._failures.status import raise_if_failed
from .._model.model import Model, Readings
from .._model.values import Inputs
from .arguments import run_over


def filter(
    model: Model,
    ys: Readings,
    method: AbstractMethod | None = None,
    *,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    parallel: bool = False,
    throw: bool = True,
) -> FilterResult:
    """Estimate each row's state from the readings up to it.

    Each row is a prediction and then an update. The prior holds at row 0, ahead of its reading, so that
    row has no prediction unless `t0` is given.

    Args:
        model: What the world does: the prior, the dynamics and the sensors.
        ys: Readings of shape `(T, m)`, or `(T,)` when `m` is 1; for named sensors a dict of them, or
            a frame whose columns have the sensors' names. NaN marks a missing element. For a batch
            of series, use `jax.vmap`.
        method: How to approximate. By default `KF()` for a linear model and `EKF()` otherwise, in
            information form if the prior is an `Information`.
        times: Each row's time: numbers, dates or a `Times`. By default it is the row's number.
            Dynamics in continuous time need it.
        inputs: A pytree of arrays with `T` rows, which the model reads as `step.u`. Row `k` drives the
            transition into row `k`, and that row's sensors see it too. A frame's row can be read by
            position, or by name as `step.u["speed"]`.
        t0: The time of the prior. One transition then leads to row 0.
        k0: The number of the first row, which the model reads as `step.k`. With `t0`, it lets a run
            continue from an earlier one's `final`.
        key: A `jax.random.key`, for the random methods: `MCKF`, `ParticleFilter` and `EnKF`.
        missing: False promises that `ys` has no gaps, so a batch can share its covariances.
        parallel: Use an associative scan, of depth `log T`, for a linear model and a form
            that is not factored.
        throw: Whether a numerical failure raises. If not, see the result's `ok` and `status`.

    Returns:
        Each row's `mean` and `cov`, its prediction and its `innovation`; the `log_likelihood`; and the
        `final` belief.

    Raises:
        NumericalError: If the run fails and `throw` is set. It names the row, the cause and a remedy.
        ValueError: If the arguments do not fit each other, or the method cannot run the model.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> result = kx.filter(model, [2.0, float("nan"), 4.0, 6.0])
        >>> print(result.mean[:, 0].round(2), result.final.std.round(2))
        [1. 1. 2. 3.] [0.5]

    References:
        Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic
        Engineering.

        Särkkä (2013). Bayesian Filtering and Smoothing. Cambridge University Press.
    """
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    with raising(throw):
        result = filtered_in_parallel(run) if parallel else run_filter(run)
    return raise_if_failed(run.algorithm.reviewed(result, throw), result.status, throw)


def log_likelihood(
    model: Model,
    ys: Readings,
    method: AbstractMethod | None = None,
    *,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    key: PRNGKeyArray | None = None,
    missing: bool = True,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log density of the readings, with no per-row storage.

    Args:
        model: As in `filter`.
        ys: As in `filter`.
        method: As in `filter`.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        key: As in `filter`.
        missing: As in `filter`.
        throw: Whether a numerical failure raises. If not, it gives NaN.

    Returns:
        The scalar that `filter` gives as its `log_likelihood`.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> print(f"{kx.log_likelihood(model, [0.0]):.3f}")  # -log(2 pi 2) / 2
        -1.266
    """
    run = run_over(model, ys, method, times, inputs, t0, k0, key, missing)
    with raising(throw):
        return raise_if_failed(*run_log_likelihood(run), throw)
