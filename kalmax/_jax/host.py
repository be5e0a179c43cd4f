"""Small work that NumPy does at once, unless its numbers are traced.

Outside `jit`, JAX compiles each operation on its own for each shape, which takes tens of milliseconds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Inexact, PyTree

from .trees import Tree, is_traced, tree_where


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any of these numbers is traced, and otherwise `numpy`."""
    return jnp if is_traced(trees) else np


def on_host(tree: Tree) -> Tree:
    """With NumPy's arrays in place of those of JAX that are not traced."""

    def fetched(x: Any) -> Any:
        return np.asarray(x) if isinstance(x, jax.Array) and not isinstance(x, Tracer) else x

    return jax.tree.map(fetched, tree)


def on_device(tree: Tree) -> Tree:
    """With JAX's arrays in place of NumPy's. They are not traced, even within `jit`."""

    def sent(x: Any) -> Any:
        return jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x

    with jax.ensure_compile_time_eval():
        return jax.tree.map(sent, tree)


def either(condition: Bool[ArrayLike, ""], if_true: Tree, if_false: Tree) -> Tree:
    """`tree_where` for trees of the same types, which copies nothing if the condition is known."""
    if isinstance(condition, Tracer):
        return tree_where(condition, if_true, if_false)  # pyright: ignore
    return if_true if condition else if_false


def put(array: Array, index: Any, value: ArrayLike) -> Array:
    """`array.at[index].set(value)`."""
    if is_traced((array, index, value)):
        return jnp.asarray(array).at[index].set(value)
    copy: Any = np.array(array)
    copy[index] = value
    return copy


def raveled(tree: Tree) -> tuple[Inexact[Array, " p"], Callable[[Inexact[Array, " p"]], Tree]]:
    """As `ravel_pytree`: all the numbers as one vector, and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    xp, dtype = namespace(leaves), jnp.result_type(*leaves)
    kinds, ends = [(x.shape, x.dtype) for x in leaves], np.cumsum([x.size for x in leaves])

    def unravel(vector: Array) -> Tree:
        pieces = zip(namespace(vector).split(on_host(vector), ends[:-1]), kinds, strict=True)
        return structure.unflatten([x.reshape(shape).astype(own) for x, (shape, own) in pieces])

    return xp.concatenate([xp.asarray(x, dtype).ravel() for x in leaves]), unravel
