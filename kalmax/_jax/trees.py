"""Small operations on pytrees and Equinox modules."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, PyTree

Tree = TypeVar("Tree")
ARRAYS = jax.Array, np.ndarray, np.generic


class Skeleton(NamedTuple):
    """All of a tree but its arrays."""

    structure: Any
    static: tuple[Any, ...]  # None in place of each array

    def filled(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.static])


def split(tree: PyTree, kinds: tuple[type, ...] = ARRAYS) -> tuple[Skeleton, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    static = tuple([None if isinstance(leaf, kinds) else leaf for leaf in leaves])
    arrays = [leaf for leaf, fixed in zip(leaves, static, strict=True) if fixed is None]
    return Skeleton(structure, static), arrays


def assembled(kind: type[Tree], /, **fields: Any) -> Tree:
    """A module made from all its fields, without its constructor's checks and conversions."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replaced(module: Tree, **changes: Any) -> Tree:
    """A copy of a module with some fields changed, without its constructor's checks."""
    assert changes.keys() <= vars(module).keys()
    return assembled(type(module), **{**vars(module), **changes})


def cast(tree: Tree, dtype: Any) -> Tree:
    """The tree with every float array in this dtype."""

    def convert(x: Any) -> Any:
        return jax.lax.convert_element_type(x, dtype) if eqx.is_inexact_array(x) else x

    return jax.tree.map(convert, tree)


def tree_full(shapes: Tree, value: float) -> Tree:
    """Arrays of these shapes: `value` in those of floats, and zero in the rest."""

    def fill(x: Any) -> Array:
        return jnp.full(x.shape, value if jnp.issubdtype(x.dtype, jnp.floating) else 0, x.dtype)

    return jax.tree.map(fill, shapes)


def take(tree: Tree, index: Any) -> Tree:
    """Index the leading axis of every array."""
    return jax.tree.map(lambda x: x[index], tree)


def tree_where(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def closure_convert(
    function: Callable[..., Tree], *example: Any
) -> tuple[Callable[..., Tree], list[Any], Tree]:
    """Trace a closure once. Give it as `pure(constants, *arguments)`, those constants, and its shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def pure(constants: list[Any], *arguments: Any) -> Tree:
        results = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return pure, list(closed.consts), shapes


def run_if(
    needed: Bool[Array, ""] | bool, work: Callable[[], Tree], otherwise: Callable[[Tree], Tree]
) -> Tree:
    """Do `work` only if it is needed. `otherwise` builds a stand-in from its result's shapes."""
    if needed is True:
        return work()
    pure, constants, shapes = closure_convert(work)
    return jax.lax.cond(needed, lambda: pure(constants), lambda: otherwise(shapes))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def over_batch(function: Callable[..., Any], ndim: int) -> Callable[..., Any]:
    """`function` mapped over `ndim` leading axes, such as those of rows and trials."""
    for _ in range(ndim):
        function = jax.vmap(function)
    return function
