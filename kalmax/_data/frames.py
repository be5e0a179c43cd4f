"""The column names of pandas frames, as the names of sensors and of inputs."""

import contextlib
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks.arrays import AnyArray, as_numbers, as_signed, is_pandas
from .._jax.trees import is_traced


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def _is_named_row(value: Any) -> bool:
    """Whether this is a Series labelled by names, as one row of a frame is."""
    series = is_pandas(value) and value.ndim == 1 and hasattr(value, "loc")
    return series and any(isinstance(name, str) for name in value.index.get_level_values(0))


def by_column(given: Any) -> Any:
    """A frame, one row of it, or a list of frames, as a dict by column. Anything else stays.

    Columns that share a name, or the first level of one, are the elements of one entry.
    """
    if isinstance(given, list) and given and all(map(is_frame, given)):
        each = [by_column(frame) for frame in given]
        if any(one.keys() != each[0].keys() for one in each):
            raise ValueError(f"The frames must have the same columns; got {list(map(list, each))}.")
        return {name: [one[name] for one in each] for name in each[0]}
    if isinstance(given, list) or not (is_frame(given) or _is_named_row(given)):
        return given
    labels = given.columns if is_frame(given) else given.index
    names = labels.get_level_values(0)
    return {name: given.iloc(axis=given.ndim - 1)[names == name] for name in names.unique()}


class _Among(tuple):
    """The names of a frame's columns of numbers, when a column of something else comes before one."""

    frame: tuple[Any, ...]  # all the frame's columns

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Among) and (self.frame, *self) == (other.frame, *other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


class _Widened(tuple):
    """In place of names, for integers that were given in another dtype than they are held in."""

    given: np.dtype

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Widened) and self.given == other.given

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


@jax.tree_util.register_pytree_node_class
class NamedInputs:
    """An array whose last axis can also be read by the column names of the frame that it came from."""

    __array_ufunc__ = None  # So NumPy leaves `matrix @ u` to this class.

    def __init__(self, values: Any, columns: tuple[Any, ...]) -> None:
        self.values, self.columns = values, columns

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.values,), self.columns

    @classmethod
    def tree_unflatten(cls, columns: tuple[Any, ...], leaves: Any) -> "NamedInputs":
        return cls(leaves[0], columns)

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, str):
            return self.values[..., self._place(key)]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return jnp.stack([self[name] for name in key], axis=-1)
        if isinstance(self.columns, _Among):  # A position is one in the frame.
            names = np.array(self.columns.frame, object)[key]
            return self.values[..., np.vectorize(self._place, [int])(names)]
        return self.values[key]

    def _place(self, name: str) -> int:
        if (count := self.columns.count(name)) != 1:
            raise KeyError(
                f"step.u[{name!r}] needs one column of numbers of that name, but inputs has "
                f"{count}. Those columns are {list(self.columns)}."
            )
        return self.columns.index(name)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        return getattr(self.values, name)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.values)

    def __repr__(self) -> str:
        return f"{self.values!r} with columns {list(self.columns)}"


def _forwarded(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        operands = by_position(operands[::-1] if reflected else operands)
        return getattr(operator, f"__{name}__")(*operands)

    return method


for _name in "add sub mul matmul truediv floordiv mod pow and or xor".split():  # noqa: SIM905
    setattr(NamedInputs, f"__{_name}__", _forwarded(_name))
    setattr(NamedInputs, f"__r{_name}__", _forwarded(_name, reflected=True))
for _name in "neg pos abs invert lt le gt ge eq ne".split():  # noqa: SIM905
    setattr(NamedInputs, f"__{_name}__", _forwarded(_name))


def columns_of(given: Any, one_row: bool = False) -> tuple[Any, ...] | None:
    """The names in a frame, in frames that share them, or with `one_row` in a row of a frame."""
    if isinstance(given, list):
        each = {columns_of(item) for item in given}
        return each.pop() if len(each) == 1 else None
    labels = given.columns if is_frame(given) else ()
    labels = given.index if one_row and _is_named_row(given) else labels
    return tuple(labels) if any(isinstance(label, str) for label in labels) else None


def numeric_columns(given: Any, one_row: bool = False) -> tuple[Any, tuple[Any, ...] | None]:
    """Inputs without their columns of text or dates, and the names of the columns that are left."""
    columns = columns_of(given, one_row)
    if columns is None:
        return given, None
    frames = given if isinstance(given, list) else [given]
    kept = np.all([_numeric_places(frame) for frame in frames], axis=0)
    if kept.all() or not kept.any():
        return given, columns
    frames = [frame.iloc(axis=frame.ndim - 1)[kept] for frame in frames]
    frames = [frame.infer_objects() for frame in frames]
    names = tuple(itertools.compress(columns, kept))
    if not kept[: len(names)].all():
        names = _Among(names)
        names.frame = columns
    return frames if isinstance(given, list) else frames[0], names


def _numeric_places(frame: Any) -> list[bool]:
    def is_numeric(part: Any) -> bool:
        try:
            as_numbers(part, "inputs")
        except TypeError:
            return False
        return True

    if frame.ndim == 1:
        return [is_numeric(frame.iloc[i : i + 1]) for i in range(len(frame))]
    kinds = enumerate(frame.dtypes)
    return [dtype.kind in "biuf" or is_numeric(frame.iloc[:, i]) for i, dtype in kinds]


def skips_columns(tree: PyTree) -> bool:
    """Whether a position in some frame of these inputs is another position in its array."""
    return any(isinstance(columns, _Among) for columns in columns_within(tree))


def in_order(given: Any, columns: tuple[Any, ...] | None, label: str) -> Any:
    """Inputs that are read by name, in the order of these columns. An array is in it already."""
    if columns is None:
        numbers, names = numeric_columns(given, one_row=True)
        return given if isinstance(names, _Among) else numbers
    if not (isinstance(given, Mapping) or columns_of(given, one_row=True)):
        return given
    if absent := [name for name in columns if name not in given]:
        raise ValueError(f"{label} lacks {absent}, which the example in inputs has.")
    return [given[name] for name in columns] if isinstance(given, Mapping) else given[list(columns)]


def with_columns(values: Array | np.ndarray, columns: tuple[Any, ...] | None) -> Any:
    return values if columns is None else NamedInputs(values, columns)


def as_input(array: AnyArray, columns: tuple[Any, ...] | None) -> Any:
    """One array of inputs. Its integers are widened, so that their differences do not wrap around."""
    if _are_raw_keys(array):
        return array
    wide = as_signed(array, "inputs")
    if columns is None and wide is not array and array.dtype != np.int64:
        columns = _Widened()
        columns.given = jax.dtypes.canonicalize_dtype(array.dtype)
    return with_columns(wide, columns)


def _are_raw_keys(array: AnyArray) -> bool:
    """Whether these are keys from `jax.random.PRNGKey`, which no 32-bit signed integer could hold."""
    if not isinstance(array, jax.Array) or is_traced(array) or array.dtype != np.uint32:
        return False
    narrow = jax.dtypes.canonicalize_dtype(np.int64) == np.int32
    return narrow and array.shape[-1:] == (2,) and bool(np.asarray(array).max(initial=0) >= 2**31)


def _as_given(node: Any) -> Any:
    widened = _is_named(node) and isinstance(node.columns, _Widened)
    return node.values.astype(node.columns.given) if widened else node


def _is_named(node: Any) -> bool:
    return isinstance(node, NamedInputs)


def columns_within(tree: PyTree) -> list[tuple[Any, ...] | None]:
    """For each array of the tree, the names of its columns."""
    return [x.columns if _is_named(x) else None for x in jax.tree.leaves(tree, is_leaf=_is_named)]


def by_position(tree: PyTree) -> PyTree:
    """The tree with plain arrays in place of its named inputs."""
    return jax.tree.map(lambda x: x.values if _is_named(x) else x, tree, is_leaf=_is_named)


def call_with_inputs(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with named inputs as plain arrays unless it reads them by name.

    Much of JAX takes nothing but a true array, and a true array takes no name as an index. A function
    that refuses widened integers, as `jax.random` does for a raw key, gets them as they were given.
    """
    if not any(isinstance(columns, _Widened) for columns in columns_within(arguments)):
        return _call_with_frames(function, arguments)
    with contextlib.suppress(TypeError):
        wide = jax.tree.map(_without_dtype, arguments, is_leaf=_is_named)
        return _call_with_frames(function, wide)
    return _call_with_frames(function, jax.tree.map(_as_given, arguments, is_leaf=_is_named))


def _without_dtype(node: Any) -> Any:
    return node.values if _is_named(node) and isinstance(node.columns, _Widened) else node


def _call_with_frames(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    if not any(columns_within(arguments)):
        return function(*arguments)
    if skips_columns(arguments):
        with contextlib.suppress(TypeError):
            return by_position(function(*arguments))
    with contextlib.suppress(TypeError, IndexError):
        return function(*by_position(arguments))
    return by_position(function(*arguments))
