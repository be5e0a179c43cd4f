"""How the state moves from one row to the next."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.causes import Cause
from .._base.spaces import AbstractSpace
from .._base.status import Code
from .._linalg import LazyCovariance
from .noisy_function import Linearization, Linearize, NoisyFunction
from .part import AbstractPart, EvaluationPoint, function_at, linear_function, user_function
from .values import Step, as_function, as_matrix, as_noise, as_vector, optional


class AbstractDynamics(AbstractPart):
    """Methods move a belief only through `_transition`, and a point only through `_draw`."""

    continuous: ClassVar[bool] = False
    """Whether the dynamics run in continuous time, and so need `times`."""
    _one_function: ClassVar[bool] = False
    _bad_noise: ClassVar[Cause] = Cause.PROCESS_NOISE

    def _transition(
        self,
        linearize: Linearize,
        mean: Array,
        cov: LazyCovariance,
        step: Step,
        space: AbstractSpace,
    ) -> tuple[Linearization, Code]:
        function = dynamics_function(self, step, mean, space)
        return linearize(function, mean, cov), function.code

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        function = dynamics_function(self, step, x, space)
        return function.draw(key, x), function.code

    def _roughness(self, dtype: Any) -> float:
        return 1.0


def dynamics_point(
    step: Step, state: Float[Array, " size"], space: AbstractSpace
) -> EvaluationPoint:
    return EvaluationPoint("the dynamics", step, state, space, space, len(state))


class LinearDynamics(AbstractDynamics):
    """`x' = F x + control u + offset + noise_gain w`, once a row, whatever `dt` is.

    Each value is a constant, a function of the `Step`, a `PerRow`, or a `learn` marker.

    Args:
        F: The transition matrix.
        noise: The covariance of `w`: a matrix, its diagonal or one variance; or a `Mixture`.
        control: The matrix that applies each row of `inputs`.
        offset: A known vector.
        noise_gain: The matrix through which `w` enters; by default the identity.
    """

    F: Any
    control: Any
    offset: Any

    linear: ClassVar[bool] = True
    _one_function: ClassVar[bool] = True

    def __init__(
        self, F: Any, noise: Any, *, control: Any = None, offset: Any = None, noise_gain: Any = None
    ) -> None:
        self.F = as_matrix(F, "F")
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
    """

    f: Callable[..., Array]
    additive: bool = eqx.field(static=True)

    _one_function: ClassVar[bool] = True

    def __init__(
        self, f: Callable[..., Any], noise: Any, *, noise_gain: Any = None, additive: bool = True
    ) -> None:
        self.f = as_function(f, "f", "x, step" if additive else "x, w, step")
        self.noise = as_noise(noise, "The noise of Dynamics")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.additive = bool(additive)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        return user_function(self, point, "f", self.f, self.additive)


def dynamics_function(
    dynamics: AbstractDynamics, step: Step, x: Array, space: AbstractSpace
) -> NoisyFunction:
    return function_at(dynamics, dynamics_point(step, x, space))


def is_one_function(dynamics: AbstractDynamics) -> bool:
    """Whether one `dynamics_function` is the exact transition of every point."""
    return dynamics._one_function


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
