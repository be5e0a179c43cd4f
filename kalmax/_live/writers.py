"""Readings and inputs as people hold them, checked and written into a flat vector without JAX."""

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._checks.arrays import as_numbers
from .._data.frames import by_column, in_order
from .layout import Slot

Writer = Callable[[Any], int]
"""Writes what is given. The result has a bit set for each leaf that is None or left out."""

# These need no conversion. Anything else, such as None or a duration, goes through `as_numbers`.
_PLAIN = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})


def writer(structure: Any, slots: tuple[Slot, ...], vector: np.ndarray, name: str) -> Writer:
    """For a pytree of this structure, whose leaves lie in these slots of the vector."""
    return _node(structure, iter(enumerate(slots)), vector, name)


def _node(
    structure: Any, slots: Iterator[tuple[int, Slot]], vector: np.ndarray, label: str
) -> Writer:
    if (node := structure.node_data()) is None:
        index, slot = next(slots)
        return _leaf(vector[slot.span], slot, 1 << index, label)
    (kind, keys), children = node, structure.children()
    keys = list(keys) if kind is dict else range(len(children))
    parts = {
        key: _node(child, slots, vector, f"{label}[{key!r}]")
        for key, child in zip(keys, children, strict=True)
    }
    return _by_name(parts, label) if kind is dict else _in_order(node, list(parts.values()), label)


def _by_name(parts: dict[Any, Writer], label: str) -> Writer:
    bits = {key: write(None) for key, write in parts.items()}
    everything = sum(bits.values())

    def write(value: Any) -> int:
        if value is None:
            return everything
        if type(value) is not dict and not isinstance(value := by_column(value), Mapping):
            raise TypeError(
                f"{label} must be a dict with any of {list(parts)}; got {type(value).__name__}."
            )
        absent = everything
        for key, item in value.items():
            if key not in parts:
                raise ValueError(
                    f"{label} has the unknown name {key!r}; it may have {list(parts)}."
                )
            absent ^= bits[key] ^ parts[key](item)
        return absent

    return write


def _in_order(node: tuple[type, Any], parts: list[Writer], label: str) -> Writer:
    kind, kinds = node[0], (tuple, list, np.ndarray)
    everything = sum(write(None) for write in parts)

    def children(value: Any) -> Any:
        if issubclass(kind, kinds):
            return value if isinstance(value, kinds) and getattr(value, "ndim", 1) else None
        items, structure = jax.tree.flatten(value, is_leaf=lambda item: item is not value)
        return items if structure.node_data() == node else None

    def write(value: Any) -> int:
        if value is None:
            return everything
        items = value if type(value) is tuple is kind else children(value)
        if items is None or len(items) != len(parts):
            if kind is type(None):
                raise ValueError(
                    f"{label} was given, but the filter was made without it. Give Live an example "
                    "of one row's inputs, as inputs=."
                )
            raise ValueError(
                f"{label} must be a {kind.__name__} of {len(parts)} parts, like the example in "
                f"inputs; got {value!r:.80}."
            )
        absent = 0
        for index, item in enumerate(items):
            absent |= parts[index](item)
        return absent

    return write


def _leaf(flat: np.ndarray, slot: Slot, bit: int, label: str) -> Writer:
    shape = slot.shape
    view, memory, dtype, size = flat.reshape(shape), flat.data, flat.dtype, flat.size
    pack, length = struct.Struct(f"{size}{dtype.char}").pack_into, size if len(shape) == 1 else -1
    # A number and a vector of one element stand for each other.
    shapes = {(), (1,)} if shape in ((), (1,)) else {shape}
    takes_number, are_plain = () in shapes, _PLAIN.issuperset

    def write(value: Any) -> int:
        kind = type(value)
        if kind is np.ndarray and value.dtype is dtype and value.shape == shape:
            view[...] = value
        elif value is None:
            return bit
        elif (kind is float or kind is np.float64) and takes_number:
            memory[0] = value
        elif (
            (kind is list or kind is tuple) and len(value) == length and are_plain(map(type, value))
        ):
            try:
                pack(memory, 0, *value)
            except (struct.error, OverflowError):
                raise _too_large(label, dtype) from None
        else:
            plain = kind in _PLAIN or (kind is np.ndarray and value.dtype.kind in "fiub")
            array = np.asarray(value if plain else _numbers(value, slot, label))
            if array.shape not in shapes:
                raise ValueError(f"{label} must have shape {shape}; got {array.shape}.")
            try:
                with np.errstate(over="raise"):
                    flat[:] = array.ravel()
            except (FloatingPointError, OverflowError):
                raise _too_large(label, dtype) from None
        return 0

    return write


def _too_large(label: str, dtype: np.dtype) -> ValueError:
    return ValueError(f"{label} holds a number that is too large for {dtype}.")


def _numbers(value: Any, slot: Slot, label: str) -> Any:
    value = in_order(value, slot.columns, label)
    if isinstance(value, Mapping):
        raise TypeError(f"{label} is a dict, but this filter takes one array there.")
    return as_numbers(value, label)
