"""Continuous dynamics as discrete ones."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import Numbers, as_floats, check_type
from .._failures.status import Code
from .._jax.trees import is_traced, replaced
from .._linalg import LazyCovariance, exact_step, matmul
from .._model.dynamics import (
    AbstractDynamics,
    LinearDynamics,
    default_names,
    draw_transition,
    linearized_transition,
    roughness,
    with_names,
)
from .._model.laws.gaussian import GaussianLaw
from .._model.noisy_function import Linearization, Linearize, NoisyFunction
from .._model.part import EvaluationPoint, function_at, prepared_part
from .._model.values import Step, matrix_at, vector_at
from .._spaces.spaces import AbstractSpace, is_flat
from .equations import AbstractContinuous, LinearSDE, constant_matrices
from .integrator import earlier

_SCHEMES = ("exact", "local", "euler")


def discretize(
    dynamics: AbstractDynamics, dt: Numbers | None = None, *, scheme: str = "exact"
) -> Any:
    """Discrete dynamics that stand in for a `LinearSDE` or an `SDE`.

    Each step covers the `dt` that ends at the row's `step.t`. Without `times=` that is the row's number,
    so an equation that reads `step.t` needs `times=` as well, such as `dt * np.arange(T)`.

    Args:
        dynamics: A `LinearSDE` or an `SDE`.
        dt: The length of every step; by default each row's `step.dt`.
        scheme: `"exact"` solves the equation. `"local"` linearises the drift at the start of each
            step, and solves that exactly. `"euler"` takes one step of Euler-Maruyama.

    Returns:
        Dynamics for a `Model`. A constant `LinearSDE` with a `dt` gives a `LinearDynamics` of plain
        matrices.

    Examples:
        >>> import kalmax as kx
        >>> chain = kx.discretize(kx.LinearSDE([[0, 1], [0, 0]], noise=[0, 1]), dt=0.5)
        >>> [round(v, 3) for v in chain.F[0].tolist()]
        [1.0, 0.5]

    References:
        Särkkä and Solin (2019), Applied Stochastic Differential Equations, Cambridge University
        Press.
    """
    check_type(dynamics, AbstractContinuous, "dynamics", "a LinearSDE or an SDE")
    if scheme not in _SCHEMES:
        raise ValueError(f"scheme must be one of {_SCHEMES}; got {scheme!r}.")
    if dt is not None:
        dt = as_floats(dt, "dt")
        if dt.ndim or not (is_traced(dt) or 0 <= float(dt) < float("inf")):
            raise ValueError(f"dt must be one finite number that is not negative; got {dt}.")
    if dt is not None and isinstance(dynamics, LinearSDE):
        values = dynamics.A, dynamics.noise, dynamics.noise_gain, dynamics.control, dynamics.offset
        if all(value is None or eqx.is_array(value) for value in values):
            return with_names(_constant(dynamics, dt, scheme), default_names(dynamics))
    return _Discretized(dynamics, dt, scheme)


def _one_step(A: Array, W: Array, dt: Array, scheme: str) -> tuple[Array, Array, Array]:
    if scheme != "euler":
        return exact_step(A, W, dt)
    identity = jnp.eye(len(A), dtype=A.dtype)
    return identity + dt * A, dt * W, dt * identity


@eqx.filter_jit
def _constant(dynamics: LinearSDE, dt: Array, scheme: str) -> LinearDynamics:
    A, W = constant_matrices(dynamics, dynamics.A.dtype)
    F, Q, G = _one_step(A, W, dt.astype(A.dtype), scheme)
    control, offset, n = dynamics.control, dynamics.offset, len(A)
    if control is not None:
        name = "The control of the dynamics"
        control = matmul(G, matrix_at(control, Step(), A.dtype, name, (n, None)))
    if offset is not None:
        offset = matmul(G, vector_at(offset, Step(), A.dtype, "The offset of the dynamics", n))
    return LinearDynamics(F, Q, control=control, offset=offset)


class _Discretized(AbstractDynamics):
    base: AbstractDynamics
    dt: Float[Array, ""] | None
    scheme: str = eqx.field(static=True)

    def __init__(self, base: AbstractDynamics, dt: Array | None, scheme: str) -> None:
        self.base, self.dt, self.scheme, self.noise, self.noise_gain = base, dt, scheme, None, None
        self._names = default_names(base)

    @property
    def linear(self) -> bool:
        return self.base.linear

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        dt = dt if self.dt is None else self.dt.astype(dtype)
        base, code = prepared_part(self.base, dtype, dt)
        return replaced(self, base=base), code

    def _roughness(self, dtype: Any) -> float:
        return roughness(self.base, dtype) if self.scheme == "exact" else 1.0

    def _interval(self, step: Step) -> Step:
        return step if self.dt is None else step._replace(dt=self.dt.astype(step.dt.dtype))

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        """One approximate step, with the noise that the start of the step calls for."""
        if self.scheme != "euler" and not is_flat(point.source):
            raise ValueError(
                'scheme="local" needs a state of vectors and angles. Use "exact" or "euler".'
            )
        step = self._interval(point.step)
        rates = function_at(self.base, point._replace(step=earlier(step, step.dt)))
        assert rates.added is not None
        W = rates.added.matrix()

        def solved(x: Array) -> tuple[Array, Array]:
            if self.scheme == "euler":
                return x + step.dt * rates.noiseless(x), step.dt * W
            _, Q, G = exact_step(jax.jacfwd(rates.noiseless)(x), W, step.dt)
            return x + matmul(G, rates.noiseless(x)), Q

        slope = None if rates.slope is None else _one_step(rates.slope, W, step.dt, self.scheme)[0]
        law = GaussianLaw(solved(point.state)[1])
        return rates._replace(
            apply=lambda x, _: solved(x)[0], added=law.covariance(), slope=slope, law=law
        )

    def _transition(
        self, rule: Linearize, mean: Array, cov: LazyCovariance, step: Step, space: AbstractSpace
    ) -> tuple[Linearization, Code]:
        if self.scheme == "exact":
            return linearized_transition(self.base, rule, mean, cov, self._interval(step), space)
        return super()._transition(rule, mean, cov, step, space)

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        if self.scheme == "exact":
            return draw_transition(self.base, key, x, self._interval(step), space)
        return super()._draw(key, x, step, space)
