"""Trees that a file holds in another form than memory does.

Results of one kind share one structure, so that `jax.tree.map` takes any of them together. A field
that means nothing in one of them is filled in memory, and absent from its file. An object that changes
in place, such as a live filter, is saved as a snapshot.
"""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .trees import Tree


class AbstractSavedApart(eqx.Module):
    @abc.abstractmethod
    def _as_saved(self) -> Self | None:
        """With None for what the file leaves out."""

    @abc.abstractmethod
    def _as_loaded(self, saved: Any) -> Self:
        """What a file held in this one's place, made whole."""


def is_saved_apart(node: Any) -> bool:
    return isinstance(node, AbstractSavedApart)


def as_saved(tree: Tree) -> Tree:
    def convert(node: Any) -> Any:
        return node._as_saved() if is_saved_apart(node) else node

    return jax.tree.map(convert, tree, is_leaf=is_saved_apart)


def as_loaded(saved: Tree, like: Tree) -> Tree:
    """`saved` has the structure of `like`, but for None in place of what its file lacked."""
    originals = dict(jax.tree.leaves_with_path(like, is_leaf=is_saved_apart))

    def convert(path: Any, node: Any) -> Any:
        original: Any = originals.get(path)
        return original._as_loaded(node) if is_saved_apart(original) else node

    return jax.tree.map_with_path(convert, saved, is_leaf=lambda x: x is None or is_saved_apart(x))


class AnyLength(np.ndarray):
    """An array of a snapshot, whose first axis may have another length in a file."""


class AbstractSnapshot(eqx.Module):
    """An object's numbers at one moment."""

    @abc.abstractmethod
    def restored(self) -> Any:
        """A new object with these numbers."""


class AbstractStateful(abc.ABC):
    @abc.abstractmethod
    def _snapshot(self) -> AbstractSnapshot: ...


def as_snapshots(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x._snapshot() if isinstance(x, AbstractStateful) else x, tree)


def as_objects(tree: PyTree) -> PyTree:
    def is_snapshot(node: Any) -> bool:
        return isinstance(node, AbstractSnapshot)

    return jax.tree.map(lambda x: x.restored() if is_snapshot(x) else x, tree, is_leaf=is_snapshot)
