"""Where a constant linear model settles: its filter, and its state."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.arrays import Numbers, check_type, float_dtype
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.compiled import compiled
from .._engine.run import belief_dtype
from .._failures.causes import Cause, flags_for
from .._failures.status import (
    AbstractResult,
    Code,
    Status,
    fail_unless,
    first_failure,
    nan_if_failed,
    raise_if_failed,
    status_of,
    with_flags,
)
from .._inference.online import as_step, settled_step
from .._jax.dependence import with_dependence
from .._kalman.filters import FixedGain
from .._linalg import cholesky, diagonal, matmul
from .._markers.markers import resolve
from .._model.correlations import are_compatible
from .._model.dynamics import AbstractDynamics
from .._model.model import (
    NEEDS_READINGS,
    Model,
    has_named_sensors,
    refuse_adaptive_noise,
    require_model,
    sensor_functions,
    sensors_of,
)
from .._model.values import Step
from .._spaces.spaces import Euclidean
from .lyapunov import stationary_cov
from .riccati import algebraic_riccati
from .transition_matrix import dynamics_at, is_continuous, refuse_per_row, system_at, without_inputs


class LinearSystem(NamedTuple):
    """`s' = A s + B y` and `estimate = C s + D y`, in the order that `scipy.signal` takes."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "n n"]
    D: Float[Array, "n m"]


class SteadyState(AbstractResult):
    """The filter that a constant linear model settles to. Named sensors are stacked in name order.

    Attributes:
        predicted_cov: The covariance before a reading; for a continuous signal, the same as `cov`.
        cov: The covariance after it.
        gain: The gain.
        innovation_cov: The covariance of the innovation, or its spectral density.
        system: The Wiener filter, from the readings to the filtered estimate, leaving out inputs and
            offsets. In discrete time its state is the prediction.
    """

    predicted_cov: Float[Array, "*batch n n"]
    cov: Float[Array, "*batch n n"]
    gain: Float[Array, "*batch n m"]
    innovation_cov: Float[Array, "*batch m m"]
    system: LinearSystem
    _sizes: tuple[tuple[str, int], ...] | None = eqx.field(static=True)
    _continuous: bool = eqx.field(static=True)

    @property
    def method(self) -> FixedGain:
        """The steady filter as a method, for discrete readings."""
        if self._continuous:
            raise ValueError(
                "This gain is for a continuous signal. For readings, call steady_state with dt=."
            )
        if self._sizes is None:
            return FixedGain(self.gain)
        gains = jnp.split(self.gain, np.cumsum([size for _, size in self._sizes])[:-1], axis=-1)
        return FixedGain({name: gain for (name, _), gain in zip(self._sizes, gains, strict=True)})


def steady_state(model: Model, *, dt: Numbers | None = None, throw: bool = True) -> SteadyState:
    """The stabilising solution of a constant linear model's algebraic Riccati equation.

    Gradients are implicit. Having no such solution is a failure, and so is a matrix or noise that
    reads `step.t` or `step.k`. Gates are taken to pass every reading.

    Args:
        model: A linear model, without any `PerRow` or `underweight`.
        dt: The time between readings. Without it, a `LinearSDE` is taken to have a continuous signal,
            whose `noise` is a spectral density, and discrete dynamics take `step.dt` as 1.
        throw: As in `filter`.

    Returns:
        The steady covariances and gain, and that filter as a `method` and as a `system`.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 2))
        >>> steady = kx.steady_state(model)
        >>> print(steady.predicted_cov.round(2), steady.gain.round(2), steady.cov.round(2))
        [[2.]] [[0.5]] [[1.]]

    References:
        Anderson and Moore (1979). Optimal Filtering. Prentice-Hall.
    """
    require_model(model)
    if not model.linear:
        raise ValueError(
            "steady_state needs a linear model. For any other, use covariance_analysis."
        )
    refuse_per_row(model, "steady_state")
    refuse_adaptive_noise(model, "steady_state", NEEDS_READINGS)
    if any(sensor.underweight is not None for sensor in sensors_of(model).values()):
        raise ValueError(
            "steady_state cannot allow for underweight, which switches on and off with the covariance, so "
            "that there may be several steady states or none. Use covariance_analysis."
        )
    step = as_step(Step() if dt is None else Step(dt=dt))
    result = _steady(without_inputs(model, offsets=True), step, is_continuous(model.dynamics, dt))
    return raise_if_failed(result, result.status, throw)


class _Inputless(Step):
    """A step that refuses to give its inputs."""

    @property
    def u(self) -> NoReturn:  # pyright: ignore
        raise ValueError(
            "The model reads step.u, so it changes with its inputs and has no steady state. Use "
            "covariance_analysis."
        )


def _constant(function: Callable[[Step], tuple[Any, ...]], step: Step) -> tuple[Any, Code]:
    """A function of the step that gives arrays and a code, checked not to depend on the row."""
    try:
        (*values, code), (*varying, _) = with_dependence(
            lambda row: function(step._replace(t=row[0], k=row[1])), (step.t, step.k)
        )
    except (TypeError, ValueError, AttributeError):
        jax.eval_shape(lambda: function(_Inputless(*step)))  # To name the cause, if it is that.
        raise
    constant = not any(jax.tree.leaves(varying))
    return values, first_failure(code, fail_unless(constant, Cause.NOT_CONSTANT))


@compiled
def _steady(model: Model, step: Step, continuous: bool) -> SteadyState:
    model = resolve(model)
    x = jnp.zeros_like(model.prior.mean, belief_dtype(model.prior))
    step = settled_step(step, x.dtype)
    (system,), code = _constant(lambda step: system_at(model, x, step, continuous), step)
    F, Q, H, R, C = system
    predicted, cov, K, S, stable = algebraic_riccati(system, continuous)
    singular = Cause.EXACT_READING if continuous else Cause.SINGULAR
    code = first_failure(
        code,
        fail_unless(are_compatible(Q, C, R), Cause.CROSS_COV),
        fail_unless(~jnp.any(diagonal(cholesky(S)) == 0), singular),
        fail_unless(stable, Cause.NO_STEADY_STATE),
    )
    identity = jnp.eye(len(F), dtype=F.dtype)
    if continuous:
        wiener = LinearSystem(F - matmul(K, H), K, identity, jnp.zeros_like(K))
    else:
        kept = identity - matmul(K, H)
        wiener = LinearSystem(matmul(F, kept), matmul(F, K), kept, K)
    sensors = sensor_functions(model, step, x).items()
    sizes = tuple((name, each.tangent_size) for name, each in sensors)
    parts, named = nan_if_failed((predicted, cov, K, S, wiener), code), has_named_sensors(model)
    # This verb has no `form` to change.
    status = with_flags(status_of(code), flags_for(F.dtype == jnp.float64, factored=True))
    return SteadyState(status, *parts, sizes if named else None, continuous)


def stationary_prior(
    dynamics: AbstractDynamics | Model, *, dt: Numbers | None = None, throw: bool = True
) -> Gaussian:
    """The distribution that stable, constant linear dynamics settle to, with no inputs.

    A root may be as near to the edge of stability as the precision can tell from it.

    Args:
        dynamics: A `LinearDynamics` or `LinearSDE`, or a model that has one.
        dt: The step, for discrete dynamics that read it; by default 1.
        throw: Whether a failure, such as dynamics that are not stable, raises. If not, it gives NaN.

    Returns:
        The Gaussian whose covariance solves the Lyapunov equation.

    Examples:
        The variance solves `P = 0.5**2 * P + 3`:

        >>> import kalmax as kx
        >>> print(kx.stationary_prior(kx.LinearDynamics(0.5, 3)).cov.round(2))
        [[4.]]

    References:
        Anderson and Moore (1979). Optimal Filtering. Prentice-Hall.
    """
    dynamics = dynamics.dynamics if isinstance(dynamics, Model) else dynamics
    check_type(dynamics, AbstractDynamics, "dynamics", "LinearDynamics or LinearSDE")
    if not hasattr(dynamics, "F") and not hasattr(dynamics, "A"):
        raise ValueError(
            f"stationary_prior needs LinearDynamics or LinearSDE; got {type(dynamics).__name__}."
        )
    refuse_per_row(dynamics, "stationary_prior")
    step = as_step(Step() if dt is None else Step(dt=dt))
    belief, status = _stationary(without_inputs(dynamics), step)
    return raise_if_failed(belief, status, throw)


@compiled
def _stationary(dynamics: Any, step: Step) -> tuple[Gaussian, Status]:
    dynamics, continuous = resolve(dynamics), dynamics.continuous
    given = dynamics.A if continuous else dynamics.F
    (F,), _ = _constant(lambda s: (jnp.asarray(given(s) if callable(given) else given), 0), step)
    x = jnp.zeros(len(jnp.atleast_2d(F)), float_dtype(F))
    step = settled_step(step, x.dtype)
    at_zero = functools.partial(dynamics_at, dynamics, x, space=Euclidean(), continuous=continuous)
    (shift, F, Q), code = _constant(at_zero, step)
    P, stable = stationary_cov(F, Q, continuous)
    mean = jnp.linalg.solve(-F if continuous else jnp.eye(len(F), dtype=F.dtype) - F, shift)
    code = first_failure(code, fail_unless(stable, Cause.UNSTABLE))
    return nan_if_failed(gaussian(mean, P), code), status_of(code)
