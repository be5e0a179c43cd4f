"""The loop that every nonlinear solver shares, and the derivative of where it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.causes import Cause
from .._base.status import Code, fail_unless, first_failure
from .._jax.trees import closure_convert, tree_where
from .._linalg import all_finite, invert_lower, matmul, round_off
from .problem import Reduced, has_full_rank
from .steps import LineSearch, Point

Value = TypeVar("Value")

# So many rejected steps in a row have shrunk the step to nothing.
_PATIENCE = 60


class Linearised(NamedTuple):
    """Weighted residuals `b`, and their Jacobian `-A`."""

    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    size: Float[Array, ""]  # of the weighted readings, whose round-off limits the residuals
    notes: Any = None


Problem = Callable[[Array], Linearised]


class Progress(NamedTuple):
    point: Point
    memory: Any
    iterations: Int[Array, ""]
    tries: Int[Array, ""]
    rejections: Int[Array, ""]  # in a row
    history: Any  # the notes at the start and after each iteration

    @property
    def stalled(self) -> Bool[Array, ""]:
        return self.rejections >= _PATIENCE


def evaluated(problem: Problem, z: Array) -> Point:
    A, b, size, notes = problem(z)
    reduced, cost, eps = Reduced.of(A), matmul(b, b), round_off(b)
    resolution = 4 * eps * (cost + jnp.sqrt(cost) * size) + (4 * eps * size) ** 2
    cost = jnp.where(all_finite(reduced.L), cost, jnp.nan)
    return Point(z, reduced.L, reduced.project(b), cost, resolution, notes)


def is_stationary(point: Point) -> Bool[Array, ""]:
    """Whether no Gauss-Newton step could gain what the cost can show."""
    return point.gain <= point.resolution


def frozen(problem: Callable[[Array], Value], z: Array) -> Callable[[Array], Value]:
    """The problem with no gradient in whatever it closes over."""
    pure, constants, _ = closure_convert(problem, z)
    constants = lax.stop_gradient(constants)
    return lambda z: pure(constants, z)


def begin(problem: Problem, z: Array, solver: LineSearch, room: int) -> Progress:
    """`room` is the number of iterations whose notes are kept."""
    point, zero = evaluated(problem, lax.stop_gradient(z)), jnp.zeros((), jnp.int32)
    history = jax.tree.map(
        lambda x: jnp.full((room + 1, *x.shape), jnp.nan, x.dtype).at[0].set(x), point.notes
    )
    return Progress(point, solver.start(point), zero, zero, zero, history)


def descend(problem: Problem, progress: Progress, solver: LineSearch, max_steps: int) -> Progress:
    """Once the cost can show no more gain, go on only while the gradient halves."""

    def cost(z: Array) -> Array:
        return jnp.sum(problem(z).b ** 2)

    def going(state: Progress) -> Array:
        point = state.point
        exact = point.gain <= round_off(point.z) ** 0.5 * 1e-2 * point.resolution
        finished = exact | (is_stationary(point) & (state.rejections > 0))
        return jnp.isfinite(point.cost) & ~finished & ~state.stalled & (state.tries < max_steps)

    def attempt(state: Progress) -> Progress:
        point = state.point
        trial = evaluated(problem, point.z + solver.propose(point, state.memory, cost))
        level = (trial.cost <= point.cost + point.resolution) & (trial.gain < 0.9 * point.gain)
        accepted = jnp.isfinite(trial.cost) & jnp.where(
            is_stationary(point), level, solver.accepts(point, trial) | level
        )
        memory = solver.learn(state.memory, accepted, point, trial)
        point, iterations = (
            tree_where(accepted, trial, point),
            state.iterations + accepted.astype(jnp.int32),
        )
        history = jax.tree.map(
            lambda rows, x: rows.at[iterations].set(x), state.history, point.notes
        )
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        return Progress(point, memory, iterations, state.tries + 1, rejections, history)

    return lax.while_loop(going, attempt, progress)


def outcome(point: Point, readings: Array) -> Code:
    return first_failure(
        fail_unless(jnp.isfinite(point.cost), Cause.NOT_FINITE),
        fail_unless(has_full_rank(point.L, readings), Cause.RANK),
        fail_unless(is_stationary(point), Cause.NOT_CONVERGED),
    )


def implicit(problem: Problem, point: Point, jacobian: Any = jax.jacfwd) -> Array:
    """The solution, with derivatives of every order from its condition `A' b = 0`."""
    pure, constants = closure_convert(problem, point.z)[:2]

    def condition(z: Array, W: Array, constants: Any) -> Array:
        linearized = pure(constants, z)
        return matmul(linearized.b, matmul(linearized.A, W.T))

    @eqx.filter_custom_jvp
    def root(constants: Any, z: Array, W: Array) -> Array:
        return z

    @root.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        constants, _, W = primals
        z = root(*primals)
        # In coordinates whitened by W the Hessian is near the identity, however A is conditioned.
        hessian = jacobian(lambda u: condition(z + matmul(u, W), W, constants))(jnp.zeros_like(z))
        change = eqx.filter_jvp(lambda c: condition(z, W, c), (constants,), (tangents[0],))[1]
        if change is None:
            return z, jnp.zeros_like(z)
        return z, -matmul(matmul(jnp.linalg.inv(hessian), change), W)

    return root(constants, *lax.stop_gradient((point.z, invert_lower(point.L))))
