"""How each nonlinear solver proposes a step, and what it learns from the outcome.

Madsen, Nielsen and Tingleff (2004), Methods for Non-Linear Least Squares Problems, Technical
University of Denmark.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import diagonal, diagonal_matrix, invert_lower, matmul, safe_sqrt, total, whitener
from .problem import QR


class Iterate(NamedTuple):
    """The problem at `z`: a step `d` should lower the cost by `|c|^2 - |c - L' d|^2`."""

    z: Float[Array, " n"]
    L: Float[Array, "n n"]
    c: Float[Array, " n"]
    cost: Float[Array, ""]
    resolution: Float[Array, ""]  # the least change in the cost that round-off lets through
    aux: Any  # what the problem gives besides, to keep in the history
    # Under heavy tails the cost curves as `L curvature L'`, which is less than its squares do.
    curvature: Float[Array, "n n"] | None = None

    @property
    def decrement(self) -> Float[Array, ""]:
        """How far a full Gauss-Newton step should lower the cost."""
        return matmul(self.c, self.c)

    @property
    def is_stationary(self) -> Bool[Array, ""]:
        """Whether no Gauss-Newton step could gain what the cost can show."""
        return self.decrement <= self.resolution

    def gauss_newton(self) -> Float[Array, " n"]:
        return matmul(self.c, invert_lower(self.L))


Cost = Callable[[Array], Array]


class LineSearch:
    """Gauss-Newton, with each step halved until Armijo's condition holds. Its memory is the fraction."""

    def start(self, point: Iterate) -> Any:
        return jnp.ones_like(point.cost)

    def direction(self, point: Iterate, cost: Cost) -> Array:
        return point.gauss_newton()

    def propose(self, point: Iterate, memory: Any, cost: Cost) -> Array:
        return memory * self.direction(point, cost)

    def accepts(self, point: Iterate, trial: Iterate) -> Bool[Array, ""]:
        slope = 2 * matmul(matmul(trial.z - point.z, point.L), point.c)
        return point.cost - trial.cost > 1e-4 * slope

    def learn(self, memory: Any, accepted: Array, point: Iterate, trial: Iterate) -> Any:
        return jnp.where(accepted, 1, memory / 2)


class Reweighting(LineSearch):
    """Reweighted least squares, which converges only linearly; so Newton's step, where that descends."""

    def direction(self, point: Iterate, cost: Cost) -> Array:
        if point.curvature is None:
            return point.gauss_newton()
        W = whitener(point.curvature)
        c = jnp.where(jnp.all(diagonal(W) > 0), matmul(matmul(W, point.c), W), point.c)
        return point._replace(c=c).gauss_newton()


class GaussNewton(LineSearch):
    """Gauss-Newton, which takes every step that stays finite."""

    def accepts(self, point: Iterate, trial: Iterate) -> Bool[Array, ""]:
        return point.decrement > point.resolution


class GridSearch(LineSearch):
    """Gauss-Newton, with the best of twenty lengths up to twice the step."""

    def propose(self, point: Iterate, memory: Any, cost: Cost) -> Array:
        lengths = memory * jnp.arange(1, 21, dtype=memory.dtype) / 10
        steps = lengths[:, None] * point.gauss_newton()[None]
        costs = jnp.nan_to_num(jax.vmap(cost)(point.z[None] + steps), nan=jnp.inf)
        return steps[jnp.where(point.decrement > point.resolution, jnp.argmin(costs), 9)]

    def learn(self, memory: Any, accepted: Array, point: Iterate, trial: Iterate) -> Any:
        return jnp.where(accepted, 1, memory / 20)


class Newton(LineSearch):
    """The full Hessian, with the sign of any negative curvature turned so that the step descends."""

    def direction(self, point: Iterate, cost: Cost) -> Array:
        W = invert_lower(point.L)
        hessian = jax.hessian(lambda u: cost(point.z + matmul(u, W)) / 2)(jnp.zeros_like(point.z))
        sizes, axes = jnp.linalg.eigh(hessian)
        return matmul(matmul(axes, matmul(point.c, axes) / jnp.maximum(jnp.abs(sizes), 1e-3)), W)


class SteepestDescent(LineSearch):
    """Down the gradient, as far as the linearised cost falls."""

    def direction(self, point: Iterate, cost: Cost) -> Array:
        descent = matmul(point.L, point.c)
        return descent * total(descent**2) / total(matmul(descent, point.L) ** 2)


class LevenbergMarquardt(LineSearch):
    """Damped Gauss-Newton. Its memory is the damping, its growth, and each unknown's scale."""

    def __init__(self, scaled: bool) -> None:
        self.scaled = scaled

    def _scales(self, point: Iterate) -> Array:
        lengths = safe_sqrt(total(point.L**2))
        return lengths if self.scaled else jnp.full_like(lengths, jnp.max(lengths))

    def start(self, point: Iterate) -> Any:
        return jnp.full_like(point.cost, 1e-3), jnp.full_like(point.cost, 2), self._scales(point)

    def propose(self, point: Iterate, memory: Any, cost: Cost) -> Array:
        damping, _, scales = memory
        A = jnp.concatenate([point.L.T, diagonal_matrix(jnp.sqrt(damping) * scales)])
        return QR.of(A).solve(jnp.concatenate([point.c, jnp.zeros_like(point.c)]))

    def learn(self, memory: Any, accepted: Array, point: Iterate, trial: Iterate) -> Any:
        """Nielsen's rule, by the gain ratio: how well the linearised cost foretold the real one."""
        damping, growth, scales = memory
        moved = matmul(trial.z - point.z, point.L)
        expected = matmul(moved, 2 * point.c - moved)
        ratio = (point.cost - trial.cost) / expected
        ratio = jnp.where(point.decrement > point.resolution, jnp.clip(ratio, 0, 1), 1)
        factor = jnp.where(accepted, jnp.maximum(1 / 3, 1 - (2 * ratio - 1) ** 3), growth)
        # A step that damping has cut down to round-off says nothing, and more damping would stall.
        timid = (expected < 100 * point.resolution) & (2 * expected < point.decrement)
        factor = jnp.where(timid, 1 / 3, factor)
        if self.scaled:
            scales = jnp.where(accepted, jnp.maximum(scales, self._scales(trial)), scales)
        damping = jnp.maximum(damping * factor, jnp.finfo(damping.dtype).tiny ** 0.5)
        return damping, jnp.where(accepted | timid, 2, 2 * growth), scales


SOLVERS = {
    "scaled_levenberg_marquardt": LevenbergMarquardt(scaled=True),
    "levenberg_marquardt": LevenbergMarquardt(scaled=False),
    "gauss_newton": GaussNewton(),
    "gauss_newton_armijo": LineSearch(),
    "gauss_newton_grid": GridSearch(),
    "newton": Newton(),
    "gradient_descent": SteepestDescent(),
}
