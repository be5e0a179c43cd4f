"""Standard errors from the curvature of the likelihood, and what the data cannot identify."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._engine.progress import accumulate, repeat_while
from .._jax.host import namespace, on_host, put, raveled
from .._jax.trees import is_traced
from .._linalg import matmul, symmetrise
from .._markers.markers import marked_values
from .bounds import find_bounds
from .coordinates import PROBE, measure_units
from .descent import Problem, loss_noise
from .unbounded import LEAST_SLOPE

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


class Uncertainty(NamedTuple):
    stderr: PyTree
    bounds: PyTree  # shaped alike: the kind of bound that each value has reached, or 0
    stalled: Bool[Array, ""]  # in a valley too narrow for the optimiser to follow
    held: Bool[Array, " p"]  # which unconstrained values are at a bound
    raw: PyTree  # where the curvature was measured


def standard_errors(
    problem: Problem, raw: PyTree, unbounded: Bool[Array, ""] | bool
) -> Uncertainty:
    """The errors, with any value that has reached a bound held there.

    The curvature comes from differences of the gradient, which is already compiled.
    """
    objective, (logarithms, free, *_), traced = (
        problem.objective,
        problem.coordinates,
        problem.traced,
    )
    (x, unravel), xp = raveled(raw), problem.xp
    bits = jnp.finfo(objective.dtype).bits

    def gradient(step: Array) -> Array:
        return raveled(objective.evaluate(unravel(x + step)).gradient)[0]

    def gradients(steps: Array) -> Array:
        return accumulate(lambda _, i: (None, gradient(steps[i])), None, len(steps), traced)[1]

    # A rough first pass finds each value's own scale, to which the second fits its steps.
    rough = xp.where(logarithms, 0.05, 1e-3 * xp.abs(x) + 1e-6).astype(x.dtype)
    at = functools.partial(problem.at, unravel)
    if len(free):
        here = at(xp.asarray(x))
        units = measure_units(at, here, free, loss_noise(objective.dtype, here.loss), True, traced)
        rough = put(rough, free, PROBE * units[free])
    first = gradients(xp.concatenate([xp.diag(rough), xp.zeros_like(x)[None]]))
    curvature = xp.abs(xp.diag(first[:-1] - first[-1][None]) / rough)
    # Where round-off stopped a variance, its curvature is noise, but its slope still shows.
    sliding = unbounded & (first[-1] > LEAST_SLOPE)
    level = logarithms & ((curvature <= _WIDEST_LOGARITHM**-2) | sliding)
    reached, x = find_bounds(problem, at, xp.asarray(x), level)
    held = reached > 0
    centre = gradient(xp.zeros_like(x)) if traced or held.any() else first[-1]
    steps = xp.where(curvature > 0, _FRACTION[bits] / xp.sqrt(curvature), rough)
    steps = xp.where(logarithms, xp.minimum(steps, _FRACTION[bits]), steps)
    ahead, behind = xp.split(gradients(xp.concatenate([xp.diag(steps), -xp.diag(steps)])), 2)
    hessian = (ahead - behind) / ((x + steps) - (x - steps))[:, None]
    axes = _axes(xp.where(held[:, None], 0, hessian), logarithms, bits)
    along = _along_weak(gradient, axes, traced)
    sizes, directions, flat, rise = _refined(axes, centre, along, logarithms, bits)
    unseen = xp.maximum(problem.tolerance, 100 * loss_noise(objective.dtype, xp.ones(())))
    stalled = rise > xp.maximum(_STALLED, unseen * problem.scale)
    # A likelihood without a maximum gives errors only if the values that are not to blame have settled.
    settled = held.any() & (xp.sum((centre * axes.scales) ** 2) < 1)
    jacobians = on_host(_jacobians(objective.fixed, unravel(x)))
    stderr = _propagated(jacobians, axes.scales, sizes, directions, flat)
    stderr = jax.tree.map(lambda error: xp.where(unbounded & ~settled, np.inf, error), stderr)
    bounds = jax.tree.map(lambda J: xp.where(J != 0, reached, 0).max(axis=-1), jacobians)
    return Uncertainty(stderr, bounds, stalled, held, unravel(x))


class _Axes(NamedTuple):
    """The eigenvectors of the curvature once its diagonal is scaled to 1, weakest first."""

    scales: Float[Array, " p"]  # 0 for a value that has no curvature of its own
    sizes: Float[Array, " p"]
    directions: Float[Array, "p p"]
    weak: Bool[Array, " p"]
    steps: Float[Array, " p"]  # for measuring each again


def _axes(hessian: Float[Array, "p p"], logarithms: Array, bits: int) -> _Axes:
    xp = namespace(hessian)
    curvature = xp.diag(hessian)
    lost = ~(curvature > xp.where(logarithms, _WIDEST_LOGARITHM**-2, 0))
    scales = xp.where(lost, 0, 1 / xp.sqrt(xp.where(lost, 1, curvature)))
    scaled = xp.nan_to_num(symmetrise(hessian)) * scales[:, None] * scales[None, :]
    sizes, directions = _eigh(scaled + xp.diag(lost.astype(scaled.dtype)))
    # Long enough to rise above round-off, and short enough to stay in a valley that bends.
    steps = _FRACTION[bits] * xp.maximum(xp.abs(sizes), _UNRESOLVED[bits]) ** -0.25
    return _Axes(scales, sizes, directions, sizes < _WEAK[bits], steps)


def _along_weak(gradient: Callable[[Array], Array], axes: _Axes, traced: bool) -> Array:
    """The gradient at each stride along each weak direction, and zero for the others: `(p, strides, p)`."""
    xp = namespace(axes)
    size, strides = len(axes.sizes), xp.asarray(_STRIDES, axes.sizes.dtype)

    def one(state: tuple[Int[Array, ""], Array]) -> tuple[Array, Array]:
        axis, stride = xp.divmod(state[0], len(strides))
        step = strides[stride] * axes.steps[axis] * axes.scales * axes.directions[:, axis]
        return state[0] + 1, put(state[1], (axis, stride), gradient(step))

    count = len(strides) * xp.sum(axes.weak)
    empty = xp.zeros((), np.int32), xp.zeros((size, len(strides), size), strides.dtype)
    return repeat_while(lambda state: state[0] < count, one, empty, traced)[1]


def _refined(
    axes: _Axes, centre: Float[Array, " p"], along: Array, logarithms: Array, bits: int
) -> tuple[Float[Array, " p"], Float[Array, "p p"], Bool[Array, " p"], Float[Array, ""]]:
    """The sizes and directions with the weak ones measured again, which of them are flat, and what
    a Newton step along the weak ones would gain.

    A flat valley that bends seems curved along its tangent, by more as the step grows or as the
    optimiser stops further from its floor. Both parts are measured, and count as error.
    """
    xp = namespace(axes, centre, along)
    weak, steps = axes.weak, axes.steps[:, None]
    basis = axes.scales[:, None] * axes.directions
    failed = ~xp.isfinite(along).all(axis=(1, 2))
    along = xp.where(failed[:, None, None], 0, along)
    ahead, behind, far_ahead, far_behind = (_times(along[:, i], basis) for i in range(4))
    centre = _times(centre, basis)[None, :]
    near, far = (ahead - behind) / (2 * steps), (far_ahead - far_behind) / (4 * steps)
    bend = (ahead + behind - 2 * centre) / steps**2
    off_floor = xp.where(weak[None, :], 0, centre / axes.sizes[None, :])
    error = xp.abs(xp.diag(far - near)) + xp.abs(xp.sum(bend * off_floor, axis=1))

    rows = xp.where(weak[:, None], near, xp.diag(axes.sizes))
    rows = xp.where(weak[:, None] & ~weak[None, :], 2 * rows, rows)
    sizes, turns = _eigh(symmetrise(rows))
    error = _times(xp.where(weak, error, 0), turns**2)
    directions = _times(axes.directions, turns)
    moves = xp.where(logarithms[:, None], axes.scales[:, None] * directions, 0)
    wide = (sizes < _WEAK[bits]) & (xp.max(moves**2, axis=0) > _WIDEST_LOGARITHM**2 * sizes)
    least = xp.maximum(10 * error, _UNRESOLVED[bits])
    gains = _times(centre[0], turns) ** 2 / (2 * xp.maximum(xp.abs(sizes), least))
    rise = xp.sum(xp.where(sizes < _WEAK[bits], gains, 0))
    return sizes, directions, wide | ~(sizes > least), rise


def _propagated(
    jacobians: PyTree, scales: Array, sizes: Array, directions: Array, flat: Array
) -> PyTree:
    """The delta method; infinite for a value that moves along an unidentified direction."""
    lost = scales == 0
    xp = namespace(jacobians, scales, sizes)

    def errors(jacobian: Array) -> Array:
        rows = jacobian.reshape(-1, len(scales))
        loadings = _times(rows * scales[None, :], directions) ** 2
        variance = xp.sum(xp.where(flat[None, :], 0, loadings / sizes[None, :]), axis=1)
        along_flat = xp.sum(xp.where(flat[None, :], loadings, 0), axis=1)
        adrift = along_flat > 1e-3 * xp.sum(loadings, axis=1)
        unknown = adrift | xp.any(lost[None, :] & (rows != 0), axis=1)
        return xp.where(unknown, np.inf, xp.sqrt(variance)).reshape(jacobian.shape[:-1])

    return jax.tree.map(errors, jacobians)


@eqx.filter_jit
def _jacobians(fixed: PyTree, raw: PyTree) -> PyTree:
    """Of each value in the user's units, along the vector of unconstrained ones."""
    x, unravel = raveled(raw)
    return jax.jacfwd(lambda x: marked_values(eqx.combine(unravel(x), fixed)[0]))(x)


def _times(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    return matmul(a, b) if is_traced((a, b)) else a @ b


def _eigh(A: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """NaN for a matrix that is not finite, where NumPy would raise."""
    xp = namespace(A)
    finite = xp.isfinite(A).all()
    sizes, directions = xp.linalg.eigh(xp.where(finite, A, 0))
    return xp.where(finite, sizes, np.nan), xp.where(finite, directions, np.nan)
