"""Numbers as people hold them, turned into arrays and checked while they can still be seen."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

from .._linalg import covariance_slack

AnyArray = Array | np.ndarray
Numbers = Any
"""Whatever `as_numbers` reads, or a `learn` marker."""


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return False
    kinds = (pandas.DataFrame, pandas.Series, pandas.Index, pandas.api.extensions.ExtensionArray)
    return isinstance(value, kinds)


def as_numbers(value: Any, name: str) -> AnyArray:
    """An array of real numbers, with NaN for whatever is masked, None or not available.

    It stays on the host unless it came from JAX, so that it can be checked under a user's `jit`.
    """
    if isinstance(value, jax.Array):
        array = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = _on_host(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be numbers in a regular array; got {type(value).__name__} ({error})."
            ) from None
    if not any(
        jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)
    ):
        raise TypeError(f"{name} must be real numbers; got dtype {array.dtype}.")
    return array


def _on_host(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("a value is needed")
    if is_pandas(value):
        dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
        if any(dtype.kind in "mM" for dtype in dtypes):
            raise TypeError("it holds dates or durations")
        if all(dtype.kind in "iub" for dtype in dtypes) and not np.any(np.asarray(value.isna())):
            return value.to_numpy(dtype=np.int64)
        single = all(dtype.kind == "f" and dtype.itemsize == 4 for dtype in dtypes)
        numbers = np.where(value.isna(), np.nan, value.to_numpy())
        return numbers.astype(np.float32 if single else np.float64)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.array([np.ma.asarray(row, dtype=float) for row in value])
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(value.dtype if value.dtype.kind == "f" else float), np.nan)
    array = np.asarray(value)
    return array.astype(float) if array.dtype == object else array


def float_dtype(*values: Any) -> np.dtype:
    """The precision that these values ask for. Lists, Python numbers and integers have no say."""
    votes = [
        value.dtype
        for value in values
        if isinstance(value, jax.Array | np.ndarray | np.generic)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    if not votes:
        return jax.dtypes.canonicalize_dtype(np.float64)
    widest = max(jnp.finfo(vote).bits for vote in votes)
    return jax.dtypes.canonicalize_dtype(np.float64 if widest > 32 else np.float32)


def as_floats(value: Any, name: str, dtype: Any = None) -> Float[Array, "..."]:
    """A JAX array of floats, concrete whenever `value` is."""
    array = as_numbers(value, name)
    dtype = float_dtype(array) if dtype is None else dtype
    if is_traced(array):
        return jax.lax.convert_element_type(array, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(array, dtype))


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


def check_count(value: Any, name: str, least: int = 1, most: int | None = None) -> int:
    """Refuse what is not a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a Python integer; got {value!r}.")
    if value < least or (most is not None and value > most):
        bound = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {bound}; got {value}.")
    return int(value)


def check_type(value: Any, kind: Any, name: str, expected: str) -> None:
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be {expected}; got {given}.")


def as_key(key: Any) -> Array:
    """A typed random key, from either kind that JAX makes."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one random key, such as jax.random.key(0); got {key!r:.80}.")


def over_batch(function: Callable[..., Any], ndim: int) -> Callable[..., Any]:
    """`function` mapped over `ndim` leading axes, such as those of rows and trials."""
    for _ in range(ndim):
        function = jax.vmap(function)
    return function


@contextlib.contextmanager
def noting(hint: str) -> Iterator[None]:
    """Add a hint to any error about bad input that is raised within."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(hint)
        raise
