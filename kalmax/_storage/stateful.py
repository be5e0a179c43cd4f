"""Objects that change in place, such as a live filter. A snapshot stands for one in a file."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree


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
