"""How the state moves from one row to the next.

Dynamics are public, so their hooks are underscore methods, which only this module calls. Methods move a
belief only through `linearized_transition`, and a point only through `draw_transition`.
"""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._failures.causes import Cause
from .._failures.status import Code
from .._jax.captions import Caption
from .._jax.trees import replaced
from .._linalg import LazyCovariance
from .._spaces.labels import Names
from .._spaces.spaces import AbstractSpace
from .noisy_function import Linearization, Linearize, NoisyFunction
from .part import AbstractPart, EvaluationPoint, function_at, linear_function, user_function
from .values import Covariance, Step, Value, as_function, as_matrix, as_noise, as_vector, optional

AnyDynamics = TypeVar("AnyDynamics", bound="AbstractDynamics")


class AbstractDynamics(AbstractPart):
    """How the state moves: `LinearDynamics`, `Dynamics`, `LinearSDE` or `SDE`.

    Use it in annotations and with `isinstance`; it is not for subclassing. The dynamics that `discretize`
    and `add_shaping_filter` make are of this type too.
    """

    _names: Names | None = eqx.field(static=True)  # of the mean's elements, in a ready model

    continuous: ClassVar[bool] = False
    """Whether the dynamics run in continuous time, and so need `times`."""
    _bad_noise: ClassVar[Cause] = Cause.PROCESS_NOISE

    def _transition(
        self, linearize: Linearize, x: Array, P: LazyCovariance, step: Step, space: AbstractSpace
    ) -> tuple[Linearization, Code]:
        function = dynamics_function(self, step, x, space)
        return linearize(function, x, P), function.code

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        function = dynamics_function(self, step, x, space)
        return function.draw(key, x), function.code

    def _roughness(self, dtype: Any) -> float:
        return 1.0


def with_names(dynamics: AnyDynamics, names: Iterable[str] | None) -> AnyDynamics:
    """The dynamics, with the names that a `Model` gives its states unless it is told others."""
    return replaced(dynamics, _names=None if names is None else Caption(names))


def default_names(dynamics: AbstractDynamics) -> Names | None:
    return dynamics._names


def linearized_transition(
    dynamics: AbstractDynamics,
    linearize: Linearize,
    mean: Float[Array, " size"],
    cov: LazyCovariance,
    step: Step,
    space: AbstractSpace,
) -> tuple[Linearization, Code]:
    """The move into this row, as a rule sees it about a mean and a covariance."""
    return dynamics._transition(linearize, mean, cov, step, space)


def draw_transition(
    dynamics: AbstractDynamics, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
) -> tuple[Float[Array, " size"], Code]:
    """A draw of the state at this row, given the state at the row before."""
    return dynamics._draw(key, x, step, space)


def roughness(dynamics: AbstractDynamics, dtype: Any) -> float:
    """The error of a transition's result, as a multiple of round-off."""
    return dynamics._roughness(dtype)


def dynamics_point(step: Step, state: Array, space: AbstractSpace) -> EvaluationPoint:
    return EvaluationPoint("the dynamics", step, state, space, space, len(state))


def dynamics_function(
    dynamics: AbstractDynamics, step: Step, x: Array, space: AbstractSpace
) -> NoisyFunction:
    return function_at(dynamics, dynamics_point(step, x, space))


class LinearDynamics(AbstractDynamics):
    """`x' = F x + control u + offset + noise_gain w`, once a row, whatever `dt` is.

    Each value is a constant, a function of the `Step`, a `PerRow`, or a `learn` marker.

    Args:
        F: The transition matrix.
        noise: The covariance of `w`: a matrix, its diagonal or one variance; or a `Mixture`.
        control: The matrix that applies each row of `inputs`.
        offset: A known vector.
        noise_gain: The matrix through which `w` enters; by default the identity.

    Examples:
        A position and a velocity, with noise in the velocity alone:

        >>> import kalmax as kx
        >>> kx.LinearDynamics([[1, 1], [0, 1]], noise=0.1, noise_gain=[[0], [1]])
        LinearDynamics(F=f32[2,2], noise=f32[], noise_gain=f32[2,1])
    """

    F: Any
    control: Any
    offset: Any

    linear: ClassVar[bool] = True
    _repr_shown = ("F",)

    def __init__(
        self,
        F: Value,
        noise: Covariance,
        *,
        control: Value | None = None,
        offset: Value | None = None,
        noise_gain: Value | None = None,
    ) -> None:
        self.F, self._names = as_matrix(F, "F"), None
        self.noise = as_noise(noise, "The noise of LinearDynamics")
        self.control = optional(as_matrix, control, "control")
        self.offset = optional(as_vector, offset, "offset")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        return linear_function(self, point, "F", self.F, self.control, self.offset)


class Dynamics(AbstractDynamics):
    """`x' = f(x, step) + noise_gain w`, once a row, whatever `dt` is.

    Args:
        f: Any callable pytree, such as a function or a network.
        noise: The covariance of `w`, in any of the ways that `LinearDynamics` takes it.
        noise_gain: The matrix through which `w` enters; by default the identity.
        additive: If False, `x' = f(x, w, step)`, and `noise` must be a vector or a matrix.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> def swing(x, step):  # a pendulum's angle and rate
        ...     return x + step.dt * jnp.array([x[1], -jnp.sin(x[0])])
        >>> dynamics = kx.Dynamics(swing, noise=[0, 0.01])
        >>> print(dynamics.f(jnp.array([0.0, 1.0]), kx.Step(dt=0.5)))
        [0.5 1. ]
    """

    f: Callable[..., Array]
    additive: bool = eqx.field(static=True)

    _repr_shown = ("f",)

    def __init__(
        self,
        f: Callable[..., Any],
        noise: Covariance,
        *,
        noise_gain: Value | None = None,
        additive: bool = True,
    ) -> None:
        self.f = as_function(f, "f", "x, step" if additive else "x, w, step")
        self.noise = as_noise(noise, "The noise of Dynamics")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.additive, self._names = bool(additive), None

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        return user_function(self, point, "f", self.f, self.additive)


def is_one_function(dynamics: AbstractDynamics) -> bool:
    """Whether one `dynamics_function` is the exact transition of every point."""
    return isinstance(dynamics, LinearDynamics | Dynamics)
