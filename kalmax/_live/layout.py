"""Where each array of a pytree lies in a flat vector."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from .._checks.arrays import AnyArray


class Slot(NamedTuple):
    """One array's place in a flat vector, in row-major order."""

    name: str  # a sensor's name, or a path such as "[0]" or "['imu']"; "" for a bare array
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype  # of the array itself, which may differ from the vector's
    columns: tuple[Any, ...] | None = None  # its elements' names, if the model reads it by them

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size)

    @property
    def is_real(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.floating))

    def read(self, vector: AnyArray) -> Any:
        """A copy of the array, of the vector's own kind."""
        return vector[self.span].reshape(self.shape).astype(self.dtype)


def slots_of(named: dict[str, Any]) -> tuple[Slot, ...]:
    """These arrays, end to end."""
    slots, offset = [], 0
    for name, array in named.items():
        slots.append(Slot(name, offset, tuple(array.shape), np.dtype(array.dtype)))
        offset += slots[-1].size
    return tuple(slots)


def size_of(slots: Sequence[Slot]) -> int:
    return sum(slot.size for slot in slots)


def by_path(tree: PyTree) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def concatenated(arrays: Sequence[Any], dtype: Any) -> Shaped[Array, " size"]:
    """These arrays, end to end."""
    parts = [jnp.ravel(array).astype(dtype) for array in arrays]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


class Packing:
    """A pytree as two vectors: its floats, and its integers and flags as `int32`."""

    def __init__(self, example: PyTree, dtype: np.dtype) -> None:
        leaves, self.structure = jax.tree.flatten(example)
        self.dtype = dtype
        self.is_real = [bool(jnp.issubdtype(leaf.dtype, jnp.floating)) for leaf in leaves]
        self.reals, self.integers = (
            slots_of({str(i): leaf for i, leaf in enumerate(part)}) for part in self._parts(example)
        )

    def pack(self, tree: PyTree) -> tuple[Array, Array]:
        reals, integers = self._parts(tree)
        return concatenated(reals, self.dtype), concatenated(integers, jnp.int32)

    def pack_on_host(self, tree: PyTree) -> tuple[np.ndarray, np.ndarray]:
        reals, integers = ([np.ravel(np.asarray(x)) for x in part] for part in self._parts(tree))
        return np.concatenate(reals).astype(self.dtype), np.concatenate(integers).astype(np.int32)

    def unpack(self, reals: AnyArray, integers: AnyArray) -> PyTree:
        floats = (slot.read(reals) for slot in self.reals)
        others = (slot.read(integers) for slot in self.integers)
        return self.structure.unflatten(next(floats if real else others) for real in self.is_real)

    def slot_of(self, array: Any, tree: PyTree) -> Slot | None:
        """Where this very array of the tree lies among the floats; None if it is not a leaf."""
        pairs = zip(self.reals, self._parts(tree)[0], strict=True)
        return next((slot for slot, leaf in pairs if leaf is array), None)

    def _parts(self, tree: PyTree) -> tuple[list[Any], list[Any]]:
        pairs = list(zip(jax.tree.leaves(tree), self.is_real, strict=True))
        return [x for x, real in pairs if real], [x for x, real in pairs if not real]
