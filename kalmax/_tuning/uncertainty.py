"""Standard errors from the curvature of the likelihood, and what the data cannot identify."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._drivers.progress import accumulate
from .._model.markers import is_marker, partition
from .objective import Objective

# Each value costs three gradients.
MAX_VALUES = 100
# A direction is unidentified if its curvature is this small beside that of its own coordinates,
_COLLINEAR = {32: 1e-2, 64: 1e-4}
# or if a logarithm's standard error is past this, as when a variance has gone to zero.
_WIDEST_LOGARITHM = 5.0


def marked_values(tree: PyTree) -> PyTree:
    """Each marker's float arrays in the user's units, and None everywhere else."""
    return jax.tree.map(
        lambda x: eqx.filter(x.value, eqx.is_inexact_array) if is_marker(x) else None,
        tree,
        is_leaf=is_marker,
    )


def standard_errors(
    objective: Objective, raw: PyTree, logarithms: Bool[Array, " p"], traced: bool
) -> PyTree:
    """The curvature comes from differences of the gradient, which is already compiled."""
    x, unravel = ravel_pytree(raw)
    bits = jnp.finfo(objective.dtype).bits

    def gradients(steps: Array) -> Array:
        def one(_: None, index: Array) -> tuple[None, Array]:
            return None, ravel_pytree(objective.evaluate(unravel(x + steps[index])).gradient)[0]

        return accumulate(one, None, len(steps), traced)[1]

    # A rough first pass finds each value's own scale, to which the second fits its steps.
    rough = jnp.where(logarithms, 0.05, 1e-3 * jnp.abs(x) + 1e-6).astype(x.dtype)
    first = gradients(jnp.concatenate([jnp.diag(rough), jnp.zeros_like(x)[None]]))
    curvature = jnp.abs(jnp.diag(first[:-1] - first[-1][None]) / rough)
    fraction = 0.01 if bits > 32 else 0.2
    steps = jnp.where(curvature > 0, fraction / jnp.sqrt(curvature), rough)
    steps = jnp.where(logarithms, jnp.minimum(steps, fraction), steps)
    ahead, behind = jnp.split(gradients(jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])), 2)
    return _propagated(
        objective.fixed, raw, (ahead - behind) / (2 * steps[:, None]), logarithms, bits
    )


@eqx.filter_jit
def _propagated(
    fixed: PyTree, raw: PyTree, hessian: Float[Array, "p p"], logarithms: Array, bits: int
) -> PyTree:
    """The delta method; infinite for a value that moves along an unidentified direction."""
    x, unravel = ravel_pytree(raw)
    curvature = jnp.diag(hessian)
    lost = ~(curvature > jnp.where(logarithms, _WIDEST_LOGARITHM**-2, 0))
    scales = jnp.where(lost, 0, 1 / jnp.sqrt(jnp.where(lost, 1, curvature)))
    scaled = jnp.nan_to_num((hessian + hessian.T) / 2) * scales[:, None] * scales[None, :]
    sizes, directions = jnp.linalg.eigh(scaled + jnp.diag(lost.astype(x.dtype)))
    flat = sizes < _COLLINEAR[bits]

    def values(x: Array) -> PyTree:
        return marked_values(eqx.combine(unravel(x), fixed)[0])

    def errors(jacobian: Array) -> Array:
        rows = jacobian.reshape(-1, len(x))
        loadings = jnp.matmul(rows * scales[None, :], directions, precision="highest") ** 2
        variance = jnp.sum(jnp.where(flat[None, :], 0, loadings / sizes[None, :]), axis=1)
        adrift = jnp.sum(jnp.where(flat[None, :], loadings, 0), axis=1) > 1e-3 * jnp.sum(
            loadings, axis=1
        )
        unknown = adrift | jnp.any(lost[None, :] & (rows != 0), axis=1)
        return jnp.where(unknown, jnp.inf, jnp.sqrt(variance)).reshape(jacobian.shape[:-1])

    return jax.tree.map(errors, jax.jacfwd(values)(x))


def find_logarithms(tree: PyTree) -> Bool[Array, " p"]:
    """Which of the unconstrained values are logarithms, in the order of `ravel_pytree`."""

    def flags(node: PyTree) -> list[Array]:
        if not is_marker(node):
            return []
        if (own := node._logarithms()) is not None:
            return [own.ravel()]
        inside = jax.tree.leaves(node.raw, is_leaf=is_marker)
        return [
            f for x in inside for f in (flags(x) if is_marker(x) else [jnp.zeros(x.size, bool)])
        ]

    markers = jax.tree.leaves(partition(tree)[0], is_leaf=is_marker)
    return jnp.concatenate([flag for marker in markers for flag in flags(marker)])
