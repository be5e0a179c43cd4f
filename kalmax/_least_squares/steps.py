"""How each nonlinear solver proposes a step, and what it learns from the outcome."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import diagonal_matrix, invert_lower, matmul, safe_sqrt, total
from .problem import Reduced


class Point(NamedTuple):
    """The problem at `z`: a step `d` should lower the cost by `|c|^2 - |c - L' d|^2`."""

    z: Float[Array, " n"]
    L: Float[Array, "n n"]
    c: Float[Array, " n"]
    cost: Float[Array, ""]
    resolution: Float[Array, ""]  # the least change in the cost that round-off lets through
    notes: Any

    @property
    def gain(self) -> Float[Array, ""]:
        """What a full Gauss-Newton step should gain."""
        return matmul(self.c, self.c)

    def expected(self, step: Array) -> Float[Array, ""]:
        moved = matmul(step, self.L)
        return matmul(moved, 2 * self.c - moved)

    def gauss_newton(self) -> Float[Array, " n"]:
        return matmul(self.c, invert_lower(self.L))


Cost = Callable[[Array], Array]


class LineSearch:
    """Gauss-Newton, with each step halved until Armijo's condition holds. Its memory is the fraction."""

    def start(self, point: Point) -> Any:
        return jnp.ones_like(point.cost)

    def direction(self, point: Point, cost: Cost) -> Array:
        return point.gauss_newton()

    def propose(self, point: Point, memory: Any, cost: Cost) -> Array:
        return memory * self.direction(point, cost)

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        slope = 2 * matmul(matmul(trial.z - point.z, point.L), point.c)
        return point.cost - trial.cost > 1e-4 * slope

    def learn(self, memory: Any, accepted: Array, point: Point, trial: Point) -> Any:
        return jnp.where(accepted, 1, memory / 2)


class Plain(LineSearch):
    """Gauss-Newton, which takes every step that stays finite."""

    def accepts(self, point: Point, trial: Point) -> Bool[Array, ""]:
        return point.gain > point.resolution


class Grid(LineSearch):
    """Gauss-Newton, with the best of twenty lengths up to twice the step."""

    def propose(self, point: Point, memory: Any, cost: Cost) -> Array:
        steps = (
            memory
            * jnp.arange(1, 21, dtype=memory.dtype)[:, None]
            / 10
            * point.gauss_newton()[None]
        )
        costs = jnp.nan_to_num(jax.vmap(cost)(point.z[None] + steps), nan=jnp.inf)
        return steps[jnp.where(point.gain > point.resolution, jnp.argmin(costs), 9)]

    def learn(self, memory: Any, accepted: Array, point: Point, trial: Point) -> Any:
        return jnp.where(accepted, 1, memory / 20)


class Newton(LineSearch):
    """The full Hessian, with the sign of any negative curvature turned so that the step descends."""

    def direction(self, point: Point, cost: Cost) -> Array:
        W = invert_lower(point.L)
        hessian = jax.hessian(lambda u: cost(point.z + matmul(u, W)) / 2)(jnp.zeros_like(point.z))
        sizes, axes = jnp.linalg.eigh(hessian)
        return matmul(matmul(axes, matmul(point.c, axes) / jnp.maximum(jnp.abs(sizes), 1e-3)), W)


class Steepest(LineSearch):
    """Down the gradient, as far as the linearised cost falls."""

    def direction(self, point: Point, cost: Cost) -> Array:
        descent = matmul(point.L, point.c)
        return descent * total(descent**2) / total(matmul(descent, point.L) ** 2)


class Damped(LineSearch):
    """Levenberg-Marquardt. Its memory is the damping, its growth, and each unknown's scale."""

    def __init__(self, scaled: bool) -> None:
        self.scaled = scaled

    def _scales(self, point: Point) -> Array:
        lengths = safe_sqrt(total(point.L**2))
        return lengths if self.scaled else jnp.full_like(lengths, jnp.max(lengths))

    def start(self, point: Point) -> Any:
        return jnp.full_like(point.cost, 1e-3), jnp.full_like(point.cost, 2), self._scales(point)

    def propose(self, point: Point, memory: Any, cost: Cost) -> Array:
        damping, _, scales = memory
        A = jnp.concatenate([point.L.T, diagonal_matrix(jnp.sqrt(damping) * scales)])
        return Reduced.of(A).solve(jnp.concatenate([point.c, jnp.zeros_like(point.c)]))

    def learn(self, memory: Any, accepted: Array, point: Point, trial: Point) -> Any:
        """Nielsen's rule, which follows how well the linearised cost foretold the real one."""
        damping, growth, scales = memory
        agreement = (point.cost - trial.cost) / point.expected(trial.z - point.z)
        agreement = jnp.where(point.gain > point.resolution, jnp.clip(agreement, 0, 1), 1)
        factor = jnp.where(accepted, jnp.maximum(1 / 3, 1 - (2 * agreement - 1) ** 3), growth)
        if self.scaled:
            scales = jnp.where(accepted, jnp.maximum(scales, self._scales(trial)), scales)
        damping = jnp.maximum(damping * factor, jnp.finfo(damping.dtype).tiny ** 0.5)
        return damping, jnp.where(accepted, 2, 2 * growth), scales


SOLVERS = {
    "scaled_levenberg_marquardt": Damped(scaled=True),
    "levenberg_marquardt": Damped(scaled=False),
    "gauss_newton": Plain(),
    "gauss_newton_armijo": LineSearch(),
    "gauss_newton_grid": Grid(),
    "newton": Newton(),
    "gradient_descent": Steepest(),
}
