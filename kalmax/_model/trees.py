"""Small operations on pytrees and Equinox modules."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def assembled(kind: type[Tree], **fields: Any) -> Tree:
    """A module made from all its fields, without its constructor's checks and conversions."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replaced(module: Tree, **changes: Any) -> Tree:
    """A copy of a module with some fields changed, and nothing checked."""
    return assembled(type(module), **{**vars(module), **changes})


def cast(tree: Tree, dtype: Any) -> Tree:
    """The tree with every float array in this dtype."""

    def convert(x: Any) -> Any:
        return jax.lax.convert_element_type(x, dtype) if eqx.is_inexact_array(x) else x

    return jax.tree.map(convert, tree)


def filled(shapes: Tree, value: float) -> Tree:
    """Arrays of these shapes: `value` in those of floats, and zero in the rest."""

    def fill(x: Any) -> Array:
        return jnp.full(x.shape, value if jnp.issubdtype(x.dtype, jnp.floating) else 0, x.dtype)

    return jax.tree.map(fill, shapes)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda x: x[index], tree)


def chosen_by(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(
    needed: Bool[Array, ""] | bool, work: Callable[[], Tree], otherwise: Callable[[Tree], Tree]
) -> Tree:
    """Do `work` only if it is needed. `otherwise` builds a stand-in from the shapes of its result."""
    if needed is True:
        return work()
    jaxpr, shapes = jax.make_jaxpr(work, return_shape=True)()

    def run() -> Tree:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(jaxpr)())

    return jax.lax.cond(needed, run, lambda: otherwise(shapes))
