"""Numbers as people hold them, turned into arrays and checked while they can still be seen."""

import contextlib
import datetime
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from typing_extensions import TypeAliasType

from .._jax.trees import is_traced
from .._linalg import covariance_slack
from .durations import as_seconds

AnyArray = Array | np.ndarray


class HasArray(Protocol):
    """What NumPy can read as an array, such as a pandas frame."""

    def __array__(self) -> Any: ...


Numbers = TypeAliasType("Numbers", float | datetime.timedelta | Sequence[Any] | HasArray)
"""A number, a duration, nested lists, or an array of NumPy, JAX or pandas."""

# The most numbers that a size which the user chooses may put in one array.
MAX_NUMBERS = 1_000_000_000
_BUILD = "write a function that builds the model from plain values, and give fit those as params=."


def as_numbers(value: Any, name: str) -> AnyArray:
    """An array of real numbers, with NaN for whatever is masked, None or not available.

    Durations become seconds. The array stays on the host unless it came from JAX, so that it can be
    checked under a user's `jit`.
    """
    if isinstance(value, jax.Array):
        if any(map(jax.export.is_symbolic_dim, value.shape)):
            raise ValueError(
                f"{name} has the symbolic shape {value.shape}, but only an axis of jax.vmap may be "
                "symbolic. Export a fixed number of rows, and pad shorter series with NaN."
            )
        array = value
    elif isinstance(value, list | tuple) and is_traced(value):
        _refuse_markers(value, name)
        in_seconds = jax.tree.map(lambda x: as_numbers(x, name) if _is_duration(x) else x, value)
        array = jnp.asarray(in_seconds)
    else:
        try:
            array = _on_host(value)
        except OverflowError:
            raise ValueError(f"{name} holds a number that is too large for a float.") from None
        except (TypeError, ValueError) as error:
            _refuse_markers(value, name)
            raise TypeError(
                f"{name} must be numbers in a regular array; got {type(value).__name__} ({error})."
                + _other_columns(value)
            ) from None
    real = jnp.floating, jnp.integer, jnp.bool_
    if not any(jnp.issubdtype(array.dtype, kind) for kind in real):
        raise TypeError(f"{name} must be real numbers; got dtype {array.dtype}.")
    return array


def _other_columns(value: Any) -> str:
    columns = value.dtypes.items() if is_pandas(value) and value.ndim == 2 else ()
    others = [column for column, dtype in columns if dtype.kind not in "biufm"]
    return f" Drop or convert the columns {others}." if others else ""


def as_floats(value: Any, name: str, dtype: Any = None) -> Float[Array, "..."]:
    """A JAX array of floats, concrete whenever `value` is."""
    array = as_numbers(value, name)
    dtype = float_dtype(array) if dtype is None else dtype
    if is_traced(array):
        return jax.lax.convert_element_type(array, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(array, dtype))


def float_dtype(*values: Any) -> np.dtype:
    """The precision that these values ask for. Lists, Python numbers and integers have no say."""
    votes = [
        jnp.finfo(value.dtype.type).bits
        for value in values
        if isinstance(value, jax.Array | np.ndarray | np.generic)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(votes, default=64) > 32 else np.float32)


def as_signed(array: AnyArray, name: str) -> AnyArray:
    """Integers as JAX's widest signed ones, so that a difference or product does not wrap around."""
    wide = jax.dtypes.canonicalize_dtype(np.int64)
    if array.dtype == wide or not jnp.issubdtype(array.dtype, jnp.integer):
        return array
    message = f"{name} holds integers too large for {wide}; make them floats."
    if np.can_cast(array.dtype, wide):
        return array.astype(wide)
    if is_traced(array):
        return eqx.error_if(array.astype(wide), array.astype(wide) < 0, message)
    given = np.asarray(array)
    if np.any(given.astype(wide) != given):
        raise ValueError(message)
    return given.astype(wide)


def as_key(key: Any) -> Array:
    """A typed random key, from either kind that JAX makes."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one random key, such as jax.random.key(0); got {key!r:.80}.")


def as_setting(value: float) -> float:
    """A plain number that is compiled into a method."""
    if is_traced(value) or np.ndim(value) or isinstance(value, str) or not np.isfinite(value):
        raise TypeError(f"A method's settings must be finite, concrete numbers; got {value!r}.")
    return float(value)


def as_fraction(value: float, name: str) -> float:
    """A plain number strictly between 0 and 1."""
    if is_traced(value) or np.ndim(value) != 0 or isinstance(value, str):
        raise TypeError(f"{name} must be one concrete number; got {value!r}.")
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value}.")
    return float(value)


def as_count(name: str, least: int = 1, most: int | None = None) -> Callable[[int], int]:
    """A field's converter to a Python integer, which cannot overflow as NumPy's can."""

    def convert(value: int) -> int:
        return check_count(value, name, least, most)

    return convert


def check_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """Refuse what is not a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer; got {value!r}.")
    if value < least or (most is not None and value > most):
        bound = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {bound}; got {value}.")
    return int(value)


def check_size(**counts: int) -> None:
    """Refuse counts that multiply to an array too large to make, before it is tried."""
    if math.prod(map(int, counts.values())) > MAX_NUMBERS:
        given = " times ".join(f"{count:,} {name}" for name, count in counts.items())
        raise ValueError(f"{given} is more than the limit of {MAX_NUMBERS:,} numbers.")


def check_type(value: Any, kind: Any, name: str, expected: str) -> None:
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be {expected}; got {given}.")


def check_finite(array: AnyArray, name: str) -> None:
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; it holds NaN or infinity.")


def check_covariances(array: AnyArray, name: str, per_row: bool = False) -> None:
    """Refuse a concrete scalar, diagonal or matrix that is not a covariance.

    With `per_row`, the first axis counts rows, and a row that holds NaN is left to whoever reads it.
    """
    shape = array.shape[per_row:]
    if len(shape) == 2 and shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix; got shape {shape}.")
    if is_traced(array):
        return
    stack = np.asarray(array) if per_row else np.asarray(array)[None]
    if per_row:
        unread = np.isnan(stack).reshape(len(stack), -1).any(axis=1)
        stack = np.where(unread.reshape(-1, *[1] * len(shape)), 0, stack)
    check_finite(stack, name)

    def refuse(bad: np.ndarray, what: str) -> None:
        if bad.any():
            where = f" at row {np.argwhere(bad)[0][0]}" if per_row else ""
            raise ValueError(f"{name} must be a covariance, but{where} it {what}.")

    if len(shape) < 2:
        refuse(stack < 0, "has a negative variance, so is not positive semidefinite")
        return
    deviations = np.sqrt(covariance_slack(np.diagonal(stack, axis1=1, axis2=2)), dtype=np.float64)
    scaled = stack / deviations[:, :, None] / deviations[:, None, :]
    refuse(np.abs(scaled - scaled.mT) > 10, "is not symmetric")
    smallest = np.linalg.eigvalsh(scaled + scaled.mT)[:, 0] / 2
    refuse(smallest < -1, "is indefinite: it must be positive semidefinite")


@contextlib.contextmanager
def noting(hint: str) -> Iterator[None]:
    """Add a hint to any error about bad input that is raised within."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(hint)
        raise


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return False
    kinds = (pandas.DataFrame, pandas.Series, pandas.Index, pandas.api.extensions.ExtensionArray)
    return isinstance(value, kinds)


def native(array: np.ndarray) -> np.ndarray:
    """The array in this machine's byte order, which is the only one that JAX takes."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _on_host(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("a value is needed")
    if is_pandas(value):
        return _from_pandas(value)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.array([_on_host(np.nan if row is None else row) for row in value], float)
    if np.ma.isMaskedArray(value):
        return np.where(value.mask, np.nan, _on_host(value.filled(0)))
    array = native(np.asarray(value))
    if array.dtype.kind == "m":
        return as_seconds(array)
    return _from_objects(array) if array.dtype == object else array


def _from_pandas(value: Any) -> np.ndarray:
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    if any(dtype.kind == "M" for dtype in dtypes):
        raise TypeError("it holds dates")
    if any(dtype.kind in "mO" for dtype in dtypes):
        return _on_host(np.asarray(value.to_numpy()))
    gaps = np.asarray(value.isna())
    if all(dtype.kind in "iub" for dtype in dtypes) and not gaps.any():
        return value.to_numpy(dtype=np.int64)
    single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in dtypes)
    return np.where(gaps, np.nan, value.to_numpy()).astype(np.float32 if single else np.float64)


def _is_duration(item: Any) -> bool:
    return isinstance(item, datetime.timedelta | np.timedelta64)


def _from_objects(array: np.ndarray) -> np.ndarray:
    if set(map(type, array.flat)) <= {float, int, type(None)}:
        return array.astype(float)
    pandas = sys.modules.get("pandas")
    gaps = (type(None),) if pandas is None else (type(None), type(pandas.NA), type(pandas.NaT))

    def number(item: Any) -> float:
        if isinstance(item, np.datetime64):
            raise TypeError("it holds dates")
        if not _is_duration(item):
            return np.nan if isinstance(item, gaps) else item
        item = item.to_numpy() if hasattr(item, "to_numpy") else item  # Keep pandas' nanoseconds.
        if isinstance(item, datetime.timedelta):
            return item.total_seconds()
        return float(as_seconds(np.asarray(item)))

    return np.array([number(item) for item in array.flat], float).reshape(array.shape)


def _refuse_markers(value: Any, name: str) -> None:
    def is_marker(node: Any) -> bool:  # Markers are built on this file.
        return isinstance(node, eqx.Module) and hasattr(node, "logarithms")

    if is_marker(value):
        raise TypeError(f"{name} cannot be a learn marker. To learn it, {_BUILD}")
    if isinstance(value, list | tuple) and any(map(is_marker, jax.tree.leaves(value, is_marker))):
        raise TypeError(
            f"{name} has a learn marker inside a list. Mark the whole array, as in "
            f"learn.free([[1, 0.5], [0, 1]]) or learn.diagonal([1, 2]). To learn only some "
            f"elements, {_BUILD}"
        )
