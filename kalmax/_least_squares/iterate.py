"""The loop that every nonlinear solver shares, and the derivative of where it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import closure_convert, tree_where
from .._linalg import all_finite, gram, invert_lower, matmul, round_off
from .problem import QR
from .results import has_full_rank
from .steps import SOLVERS, Iterate, LineSearch

# So many rejected steps in a row have shrunk the step to nothing.
_PATIENCE = 60


class Tails(NamedTuple):
    """How a cost differs from its sum of squares, when the weights depend on the residuals."""

    cost: Float[Array, ""]  # beyond that sum
    size: Float[Array, ""]  # of the terms whose round-off limits that
    bends: Float[Array, "k n"]  # half the cost's curvature is `A' A - bends' bends`


class Linearized(NamedTuple):
    """Weighted residuals `b`, and their Jacobian `-A`."""

    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    size: Float[Array, ""]  # of the weighted readings, whose round-off limits the residuals
    aux: Any = None
    tails: Tails | None = None


Problem = Callable[[Array], Linearized]


class Progress(NamedTuple):
    point: Iterate
    memory: Any
    iterations: Int[Array, ""]
    tries: Int[Array, ""]
    rejections: Int[Array, ""]  # in a row
    history: Any  # `aux` at the start and after each iteration

    @property
    def stalled(self) -> Bool[Array, ""]:
        return self.rejections >= _PATIENCE


def iterate_at(z: Array, linearized: Linearized) -> Iterate:
    A, b, size, aux, tails = linearized
    qr = QR.of(A)
    cost = matmul(b, b)
    eps = round_off(b)
    resolution = 4 * eps * (cost + jnp.sqrt(cost) * size) + (4 * eps * size) ** 2
    curvature = None
    if tails is not None:
        cost += tails.cost
        resolution += 4 * eps * tails.size
        bends = matmul(invert_lower(qr.L), tails.bends.T)
        curvature = jnp.eye(len(z), dtype=z.dtype) - gram(bends)
    cost = jnp.where(all_finite(qr.L), cost, jnp.nan)
    return Iterate(z, qr.L, qr.project(b), cost, resolution, aux, curvature)


def frozen(problem: Callable[[Array], Any], z: Array) -> Callable[[Array], Any]:
    """The problem with no gradient in whatever it closes over."""
    pure, constants, _ = closure_convert(problem, z)
    constants = lax.stop_gradient(constants)
    return lambda z: pure(constants, z)


def initial_progress(problem: Problem, z: Array, solver: LineSearch, room: int) -> Progress:
    """`room` is the number of iterations whose `aux` is kept."""
    z, zero = lax.stop_gradient(z), jnp.zeros((), jnp.int32)
    point = iterate_at(z, problem(z))
    blank = jax.tree.map(lambda x: jnp.full((room + 1, *x.shape), jnp.nan, x.dtype), point.aux)
    return Progress(point, solver.start(point), zero, zero, zero, _recorded(blank, 0, point))


def _recorded(history: Any, iteration: Array | int, point: Iterate) -> Any:
    return jax.tree.map(lambda rows, x: rows.at[iteration].set(x), history, point.aux)


def descend(problem: Problem, progress: Progress, solver: LineSearch, max_steps: int) -> Progress:
    """Once the cost can show no more gain, go on only while the decrement falls by a tenth."""

    def cost(z: Array) -> Array:
        return jnp.sum(problem(z).b ** 2)

    def going(state: Progress) -> Array:
        point = state.point
        exact = point.decrement <= round_off(point.z) ** 0.5 * 1e-2 * point.resolution
        finished = exact | (point.is_stationary & (state.rejections > 0))
        return jnp.isfinite(point.cost) & ~finished & ~state.stalled & (state.tries < max_steps)

    def attempt(state: Progress) -> Progress:
        point = state.point
        z = point.z + solver.propose(point, state.memory, cost)
        trial = iterate_at(z, problem(z))
        no_worse = trial.cost <= point.cost + point.resolution
        flatter = no_worse & (trial.decrement < 0.9 * point.decrement)
        lower = solver.accepts(point, trial) & ~point.is_stationary
        accepted = jnp.isfinite(trial.cost) & (flatter | lower)
        memory = solver.learn(state.memory, accepted, point, trial)
        point = tree_where(accepted, trial, point)
        iterations = state.iterations + accepted.astype(jnp.int32)
        history = _recorded(state.history, iterations, point)
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        return Progress(point, memory, iterations, state.tries + 1, rejections, history)

    return lax.while_loop(going, attempt, progress)


def minimise(problem: Problem, z: Array, solver: Any, max_steps: int) -> Progress:
    """From `z`, by one of `SOLVERS`, by `"quasi_newton"` or by an optimistix solver."""
    if isinstance(solver, str) and solver in SOLVERS:
        return descend(
            problem, initial_progress(problem, z, SOLVERS[solver], 0), SOLVERS[solver], max_steps
        )
    # optimistix works in coordinates whitened at the start. Its tolerances say nothing of how near a
    # stationary point is, so a few Gauss-Newton steps then finish the solve.
    start = iterate_at(z, problem(z))
    W, tolerance = invert_lower(start.L), round_off(z) ** 0.75
    solver = optimistix.BFGS(tolerance, tolerance) if solver == "quasi_newton" else solver

    def residuals(u: Array, _: None) -> Array:
        return problem(z + matmul(u, W)).b

    zero = jnp.zeros_like(z)
    found = optimistix.least_squares(residuals, solver, zero, max_steps=max_steps, throw=False)
    steps = found.stats["num_steps"].astype(jnp.int32)
    progress = initial_progress(problem, z + matmul(found.value, W), LineSearch(), 0)
    progress = progress._replace(iterations=steps, tries=jnp.maximum(steps, max_steps - 20))
    return descend(problem, progress, LineSearch(), max_steps)


def outcome(point: Iterate, readings: Array) -> Code:
    return first_failure(
        fail_unless(jnp.isfinite(point.cost), Cause.NOT_FINITE),
        fail_unless(has_full_rank(point.L, readings), Cause.RANK),
        fail_unless(point.is_stationary, Cause.NOT_CONVERGED),
    )


def implicit(problem: Problem, point: Iterate, jacobian: Any = jax.jacfwd) -> Array:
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
