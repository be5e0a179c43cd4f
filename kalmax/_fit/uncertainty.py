"""Standard errors from the curvature of the likelihood, and what the data cannot identify."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.markers import is_marker, resolve
from .._engine.progress import accumulate, repeat_while
from .._linalg import matmul, symmetrise
from .coordinates import PROBE, measure_units
from .descent import Problem, loss_noise

# Each value costs three gradients, and a free one about five.
MAX_VALUES = 100
# Differences step this fraction of a standard error, for each number of bits.
_FRACTION = {32: 0.2, 64: 0.01}
# A curvature this small beside that of its own coordinates may be an artefact, so it is measured again.
_WEAK = {32: 1e-2, 64: 1e-4}
# The direction is unidentified if it then is below this, or not ten times its own error;
_UNRESOLVED = {32: 1e-4, 64: 1e-12}
# or if a logarithm's standard error is past this, as when a variance has gone to zero.
_WIDEST_LOGARITHM = 5.0
# A fit has stalled if the log-likelihood would rise by more than this along the weak directions.
_STALLED = 1e-3
# The steps along a weak direction.
_STRIDES = (1.0, -1.0, 2.0, -2.0)


def marked_values(tree: PyTree) -> PyTree:
    """Each marker's float arrays in the user's units, and None everywhere else."""
    marked = eqx.filter(tree, is_marker, is_leaf=is_marker)
    return eqx.filter(resolve(marked), eqx.is_inexact_array)


def standard_errors(problem: Problem, raw: PyTree) -> tuple[PyTree, Bool[Array, ""]]:
    """The errors, and whether the optimiser stalled in a valley too narrow for it to follow.

    The curvature comes from differences of the gradient, which is already compiled.
    """
    objective, (logarithms, free), traced = problem.objective, problem.coordinates, problem.traced
    x, unravel = ravel_pytree(raw)
    bits = jnp.finfo(objective.dtype).bits

    def gradient(step: Array) -> Array:
        return ravel_pytree(objective.evaluate(unravel(x + step)).gradient)[0]

    def gradients(steps: Array) -> Array:
        return accumulate(lambda _, i: (None, gradient(steps[i])), None, len(steps), traced)[1]

    # A rough first pass finds each value's own scale, to which the second fits its steps.
    rough = jnp.where(logarithms, 0.05, 1e-3 * jnp.abs(x) + 1e-6).astype(x.dtype)
    if len(free):
        at = functools.partial(problem.at, unravel)
        here = at(x)
        units = measure_units(at, here, free, loss_noise(objective.dtype, here.loss), True, traced)
        rough = rough.at[free].set(PROBE * units[free])
    first = gradients(jnp.concatenate([jnp.diag(rough), jnp.zeros_like(x)[None]]))
    curvature = jnp.abs(jnp.diag(first[:-1] - first[-1][None]) / rough)
    steps = jnp.where(curvature > 0, _FRACTION[bits] / jnp.sqrt(curvature), rough)
    steps = jnp.where(logarithms, jnp.minimum(steps, _FRACTION[bits]), steps)
    ahead, behind = jnp.split(gradients(jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])), 2)
    axes = _axes((ahead - behind) / ((x + steps) - (x - steps))[:, None], logarithms, bits)
    along = _along_weak(gradient, axes, traced)
    sizes, directions, flat, rise = _refined(axes, first[-1], along, logarithms, bits)
    unseen = jnp.maximum(problem.tolerance, 100 * loss_noise(objective.dtype, jnp.ones(())))
    stalled = rise > jnp.maximum(_STALLED, unseen * problem.scale)
    return _propagated(objective.fixed, raw, axes.scales, sizes, directions, flat), stalled


class _Axes(NamedTuple):
    """The eigenvectors of the curvature once its diagonal is scaled to 1, weakest first."""

    scales: Float[Array, " p"]  # 0 for a value that has no curvature of its own
    sizes: Float[Array, " p"]
    directions: Float[Array, "p p"]
    weak: Bool[Array, " p"]
    steps: Float[Array, " p"]  # for measuring each again


@eqx.filter_jit
def _axes(hessian: Float[Array, "p p"], logarithms: Array, bits: int) -> _Axes:
    curvature = jnp.diag(hessian)
    lost = ~(curvature > jnp.where(logarithms, _WIDEST_LOGARITHM**-2, 0))
    scales = jnp.where(lost, 0, 1 / jnp.sqrt(jnp.where(lost, 1, curvature)))
    scaled = jnp.nan_to_num(symmetrise(hessian)) * scales[:, None] * scales[None, :]
    sizes, directions = jnp.linalg.eigh(scaled + jnp.diag(lost.astype(scaled.dtype)))
    # Long enough to rise above round-off, and short enough to stay in a valley that bends.
    steps = _FRACTION[bits] * jnp.maximum(jnp.abs(sizes), _UNRESOLVED[bits]) ** -0.25
    return _Axes(scales, sizes, directions, sizes < _WEAK[bits], steps)


def _along_weak(gradient: Callable[[Array], Array], axes: _Axes, traced: bool) -> Array:
    """The gradient at each stride along each weak direction, and zero for the others: `(p, strides, p)`."""
    size, strides = len(axes.sizes), jnp.asarray(_STRIDES, axes.sizes.dtype)

    def one(state: tuple[Int[Array, ""], Array]) -> tuple[Array, Array]:
        axis, stride = jnp.divmod(state[0], len(strides))
        step = strides[stride] * axes.steps[axis] * axes.scales * axes.directions[:, axis]
        return state[0] + 1, state[1].at[axis, stride].set(gradient(step))

    count = len(strides) * jnp.sum(axes.weak)
    empty = jnp.zeros((), jnp.int32), jnp.zeros((size, len(strides), size), strides.dtype)
    return repeat_while(lambda state: state[0] < count, one, empty, traced)[1]


@eqx.filter_jit
def _refined(
    axes: _Axes, centre: Float[Array, " p"], along: Array, logarithms: Array, bits: int
) -> tuple[Float[Array, " p"], Float[Array, "p p"], Bool[Array, " p"], Float[Array, ""]]:
    """The sizes and directions with the weak ones measured again, which of them are flat, and what
    a Newton step along the weak ones would gain.

    A flat valley that bends seems curved along its tangent, by more as the step grows or as the
    optimiser stops further from its floor. Both parts are measured, and count as error.
    """
    weak, steps = axes.weak, axes.steps[:, None]
    basis = axes.scales[:, None] * axes.directions
    failed = ~jnp.isfinite(along).all(axis=(1, 2))
    along = jnp.where(failed[:, None, None], 0, along)
    ahead, behind, far_ahead, far_behind = (matmul(along[:, i], basis) for i in range(4))
    centre = matmul(centre, basis)[None, :]
    near, far = (ahead - behind) / (2 * steps), (far_ahead - far_behind) / (4 * steps)
    bend = (ahead + behind - 2 * centre) / steps**2
    off_floor = jnp.where(weak[None, :], 0, centre / axes.sizes[None, :])
    error = jnp.abs(jnp.diag(far - near)) + jnp.abs(jnp.sum(bend * off_floor, axis=1))

    rows = jnp.where(weak[:, None], near, jnp.diag(axes.sizes))
    rows = jnp.where(weak[:, None] & ~weak[None, :], 2, 1) * rows
    sizes, turns = jnp.linalg.eigh(symmetrise(rows))
    error = matmul(jnp.where(weak, error, 0), turns**2)
    directions = matmul(axes.directions, turns)
    moves = jnp.where(logarithms[:, None], axes.scales[:, None] * directions, 0)
    wide = (sizes < _WEAK[bits]) & (jnp.max(moves**2, axis=0) > _WIDEST_LOGARITHM**2 * sizes)
    least = jnp.maximum(10 * error, _UNRESOLVED[bits])
    gains = matmul(centre[0], turns) ** 2 / (2 * jnp.maximum(jnp.abs(sizes), least))
    rise = jnp.sum(jnp.where(sizes < _WEAK[bits], gains, 0))
    return sizes, directions, wide | ~(sizes > least), rise


@eqx.filter_jit
def _propagated(
    fixed: PyTree, raw: PyTree, scales: Array, sizes: Array, directions: Array, flat: Array
) -> PyTree:
    """The delta method; infinite for a value that moves along an unidentified direction."""
    x, unravel = ravel_pytree(raw)
    lost = scales == 0

    def values(x: Array) -> PyTree:
        return marked_values(eqx.combine(unravel(x), fixed)[0])

    def errors(jacobian: Array) -> Array:
        rows = jacobian.reshape(-1, len(x))
        loadings = jnp.matmul(rows * scales[None, :], directions, precision="highest") ** 2
        variance = jnp.sum(jnp.where(flat[None, :], 0, loadings / sizes[None, :]), axis=1)
        along_flat = jnp.sum(jnp.where(flat[None, :], loadings, 0), axis=1)
        adrift = along_flat > 1e-3 * jnp.sum(loadings, axis=1)
        unknown = adrift | jnp.any(lost[None, :] & (rows != 0), axis=1)
        return jnp.where(unknown, jnp.inf, jnp.sqrt(variance)).reshape(jacobian.shape[:-1])

    return jax.tree.map(errors, jax.jacfwd(values)(x))
