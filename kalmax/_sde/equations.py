"""Dynamics in continuous time."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import Numbers
from .._distributions.belief import AbstractBelief, draw
from .._failures.status import Code
from .._jax.fusion import slope_at_zero
from .._jax.loops import in_any_member
from .._jax.trees import replaced, tree_where
from .._linalg import LazyCovariance, exact_step, matmul, round_off, sandwich
from .._markers.markers import resolve
from .._model.dynamics import AbstractDynamics, dynamics_function, dynamics_point
from .._model.laws.gaussian import GaussianLaw
from .._model.noisy_function import Linearization, Linearize, NoisyFunction
from .._model.part import EvaluationPoint, function_at, known_shift, linear_function, user_function
from .._model.values import (
    PerRow,
    Step,
    Value,
    as_function,
    as_matrix,
    as_noise,
    as_vector,
    optional,
)
from .._spaces.spaces import AbstractSpace, Euclidean, is_flat, shifted, tangent_size
from .flow import Flow
from .integrator import Integrator


def _as_density(noise: Any, owner: str) -> Any:
    if isinstance(noise, AbstractBelief):
        raise TypeError(f"The noise of {owner} is a spectral density; got {type(noise).__name__}.")
    return as_noise(noise, f"The noise of {owner}")


def tangent_at_mean(function: NoisyFunction, mean: Array, cov: LazyCovariance) -> Linearization:
    """The first-order rule, for a function with additive noise."""
    value = function.noiseless(mean)

    def deviation(delta: Array) -> Array:
        nearby = function.noiseless(shifted(function.source, mean, delta))
        return function.target.subtract(nearby, value)

    assert function.added is not None
    return Linearization(value, slope_at_zero(deviation, cov.size, mean.dtype), function.added)


class AbstractContinuous(AbstractDynamics):
    """`_function_at` gives the drift, with the spectral density as its noise."""

    _integrator: Integrator

    continuous: ClassVar[bool] = True

    def _roughness(self, dtype: Any) -> float:
        return max(1.0, 0.01 * self._integrator.tolerances(dtype)[0] / float(jnp.finfo(dtype).eps))

    def _transition(
        self, rule: Linearize, mean: Array, cov: LazyCovariance, step: Step, space: AbstractSpace
    ) -> tuple[Linearization, Code]:
        return flow_of(self, space).transition(rule, mean, cov, step)

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        return flow_of(self, space).draw(tangent_at_mean, key, x, step, tangent_size(space, len(x)))


class SDE(AbstractContinuous):
    """The Ito equation `dx = drift(x, step) dt + noise_gain dW`, integrated by diffrax.

    Inside `drift` and the other functions, `step.t` is the solver's current time, and `step.dt` the
    length of the whole row. Inputs are held over each interval.

    Args:
        drift: Any callable pytree. It gives the rate of each element of the mean.
        noise: The spectral density of `W`: a matrix, its diagonal or one value.
        noise_gain: A matrix, or a function `g(x, step)`; by default the identity.
        solver: An adaptive diffrax solver; by default `Tsit5()`. `Kvaerno5()` suits a stiff drift.
        rtol: By default 1e-8, or 1e-5 in float32.
        atol: By default 1e-10, or 1e-7 in float32.
        max_steps: The most steps over one interval. Needing more is a failure.
        adjoint: By default reverse mode. `diffrax.ForwardMode()` gives forward mode instead.

    Examples:
        A pendulum, with noise on its angular velocity:

        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> def drift(x, step):
        ...     return jnp.array([x[1], -9.8 * jnp.sin(x[0])])
        >>> pendulum = kx.SDE(drift, noise=0.1, noise_gain=[[0], [1]])
        >>> rates = pendulum.drift(jnp.array([jnp.pi / 2, 1.0]), kx.Step())
        >>> [round(v, 2) for v in rates.tolist()]
        [1.0, -9.8]

    References:
        Särkkä and Solin (2019), Applied Stochastic Differential Equations, Cambridge University
        Press.
    """

    drift: Callable[..., Array]

    def __init__(
        self,
        drift: Callable[..., Any],
        noise: Value,
        *,
        noise_gain: Numbers | PerRow | Callable[..., Any] | None = None,
        solver: diffrax.AbstractSolver | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 4096,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> None:
        self.drift, self.noise = as_function(drift, "drift", "x, step"), _as_density(noise, "SDE")
        if callable(resolve(noise_gain)):
            self.noise_gain = as_function(noise_gain, "noise_gain", "x, step")
        else:
            self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self._integrator, self._names = Integrator(solver, rtol, atol, max_steps, adjoint), None

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        gain = self.noise_gain
        gain = gain(point.state, point.step) if callable(gain) else gain
        return user_function(replaced(self, noise_gain=gain), point, "drift", self.drift, True)


class LinearSDE(AbstractContinuous):
    """`dx = (A x + control u + offset) dt + noise_gain dW`, discretised exactly for any gap.

    Inputs are held over each interval. If any value is a function of the step, the equation is
    integrated instead, with `step.t` as the solver's time.

    Args:
        A: The system matrix.
        noise: The spectral density of `W`: a matrix, its diagonal or one value.
        control: As in `LinearDynamics`.
        offset: As in `LinearDynamics`.
        noise_gain: As in `LinearDynamics`.

    Examples:
        A position and a velocity, driven by white acceleration:

        >>> import kalmax as kx
        >>> dynamics = kx.LinearSDE([[0, 1], [0, 0]], noise=0.1, noise_gain=[[0], [1]])
        >>> dynamics.A.shape
        (2, 2)

    References:
        Särkkä and Solin (2019), Applied Stochastic Differential Equations, Cambridge University
        Press.
    """

    A: Any
    control: Any
    offset: Any
    _usual: Any  # a step, how far it serves, and its exact solution, worked out ahead of the loop

    linear: ClassVar[bool] = True

    def __init__(
        self,
        A: Value,
        noise: Value,
        *,
        control: Value | None = None,
        offset: Value | None = None,
        noise_gain: Value | None = None,
    ) -> None:
        self.A, self.noise = as_matrix(A, "A"), _as_density(noise, "LinearSDE")
        self.control = optional(as_matrix, control, "control")
        self.offset = optional(as_vector, offset, "offset")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self._integrator, self._usual, self._names = Integrator(), None, None

    @property
    def _varies(self) -> bool:
        return any(map(callable, (self.A, self.noise, self.noise_gain, self.control, self.offset)))

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        if not is_flat(point.source):
            raise ValueError("LinearSDE needs a state of vectors and angles. Use SDE.")
        return linear_function(self, point, "A", self.A, self.control, self.offset)

    def _roughness(self, dtype: Any) -> float:
        return super()._roughness(dtype) if self._varies else 1.0

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        ready, code = super()._prepared(dtype, dt)
        arrays = all(x is None or eqx.is_array(x) for x in (self.A, self.noise_gain))
        if dt is None or self._varies or not (arrays and isinstance(ready.noise, GaussianLaw)):
            return ready, code
        A, W = constant_matrices(ready, dtype)
        slack, dt = _slack(dt), lax.stop_gradient(dt)
        return replaced(ready, _usual=(dt, slack, exact_step(A, W, dt))), code

    def _solution(self, A: Array, W: Array, step: Step) -> tuple[Array, Array, Array]:
        """Evenly spaced rows share one exponential; a first-order term covers their stamps' rounding."""
        if self._usual is None:
            return exact_step(A, W, step.dt)
        dt, slack, (F, Q, G) = self._usual
        gap = step.dt - dt
        near = F + gap * matmul(A, F), Q + gap * sandwich(F, W), G + gap * F
        far = jnp.abs(gap) > slack

        def anew() -> tuple[Array, Array, Array]:
            return tree_where(far, exact_step(A, W, step.dt), near)

        return lax.cond(in_any_member(far), anew, lambda: near)

    def _transition(
        self, rule: Linearize, mean: Array, cov: LazyCovariance, step: Step, space: AbstractSpace
    ) -> tuple[Linearization, Code]:
        if self._varies:
            return super()._transition(tangent_at_mean, mean, cov, step, space)
        point = dynamics_point(step, mean, space)
        A, W, code = _system_matrices(self, point)
        F, Q, G = self._solution(A, W, step)
        shift = known_shift(point, self.control, self.offset, len(A))
        value = matmul(F, mean) if shift is None else matmul(F, mean) + matmul(G, shift)
        return Linearization(value, F, LazyCovariance.of(Q)), code

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        exact = LazyCovariance.of(jnp.zeros_like(x))
        move, code = self._transition(tangent_at_mean, x, exact, step, space)
        return space.add(move.value, draw(key, move.noise)), code


@jax.custom_jvp
def _slack(dt: Float[Array, ""]) -> Float[Array, ""]:
    """How far from `dt` a step may be, and still share its exponential."""
    return 0.1 * round_off(dt) ** 0.5 * dt


@_slack.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Under a derivative in the times no step shares it: that is right only to the first order."""
    return jnp.full_like(primals[0], -1), jnp.zeros_like(primals[0])


def flow_of(dynamics: AbstractContinuous, space: AbstractSpace) -> Flow:
    drift = functools.partial(dynamics_function, dynamics, space=space)
    varying_gain = not dynamics.linear and callable(dynamics.noise_gain)
    return Flow(drift, dynamics._integrator, space, varying_gain)


def constant_matrices(dynamics: LinearSDE, dtype: Any) -> tuple[Array, Array]:
    """`A`, and the spectral density of the state's noise, where neither depends on the row."""
    state = jnp.zeros(dynamics.A.shape[-1] if dynamics.A.ndim else 1, dtype)
    return _system_matrices(dynamics, dynamics_point(Step(), state, Euclidean()))[:2]


def _system_matrices(dynamics: LinearSDE, point: EvaluationPoint) -> tuple[Array, Array, Code]:
    function = function_at(replaced(dynamics, control=None, offset=None), point)
    assert function.slope is not None and function.added is not None
    return function.slope, function.added.matrix(), function.code
