"""Pytrees to named arrays, and back."""

import math
import os
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._checks.arrays import check_size, native
from .._distributions.information import with_terms, without_terms
from .._jax.closures import captured
from .._jax.saved_forms import (
    AnyLength,
    as_loaded,
    as_objects,
    as_saved,
    as_snapshots,
    is_saved_apart,
)
from .._jax.trees import is_traced
from .._markers.markers import Joined
from . import archive
from .names import ADDED, named_leaves, without_added

Tree = TypeVar("Tree")


def save(path: str | os.PathLike, tree: PyTree) -> None:
    """Write the numbers of a model, belief, `Live` filter or any pytree to exactly this path.

    The file is replaced in one step, so a failure leaves the old one whole, and it keeps its
    permissions. Functions and settings are not saved: `load` takes them from `like`. So
    a model whose function closes over values from `fit` is refused: save `fit.params`, or the whole `Fit`.

    Args:
        path: The file, which will be in NumPy's `.npz` format. No suffix is added.
        tree: What to save.

    Examples:
        >>> import kalmax as kx
        >>> import numpy as np
        >>> kx.save("belief.npz", kx.Gaussian([1, 2], 4))
        >>> with np.load("belief.npz") as file:
        ...     print(file["mean"])
        [1. 2.]
    """
    if is_traced(tree):
        raise ValueError("save writes a file, so call it outside jit, vmap and grad.")
    _refuse_captured_fits(tree)
    arrays = {}
    for name, leaf in named_leaves(without_terms(as_saved(as_snapshots(tree)))):
        if not eqx.is_array_like(leaf):
            continue
        if name in arrays or name == archive.FORMAT_NAME:
            raise ValueError(f"Two arrays in tree would both be saved as {name!r}; rename one.")
        arrays[name] = np.asarray(_plain(leaf))
        if arrays[name].dtype.kind not in archive.KINDS:
            raise TypeError(f"{name} has dtype {arrays[name].dtype}, which an .npz cannot hold.")
    if not arrays:
        raise ValueError(f"tree holds no array to save; got {type(tree).__name__}.")
    archive.write(path, arrays)


def load(path: str | os.PathLike, like: Tree) -> Tree:
    """`like`, with its numbers replaced by those in the file, in the precision that was saved.

    Args:
        path: A file that `save` wrote.
        like: A tree with the saved one's structure and shapes, such as the code that built it gives.

    Returns:
        A tree with the file's numbers, and the functions and settings of `like`.

    Examples:
        >>> import kalmax as kx
        >>> kx.save("belief.npz", kx.Gaussian([1, 2], 4))
        >>> print(kx.load("belief.npz", like=kx.Gaussian([0, 0], 1)).mean)
        [1. 2.]
    """
    like = as_snapshots(like)
    bare = without_terms(like)
    arrays = archive.read(path, lambda headers: _check(headers, _as_in_file(bare, headers), path))
    bare = _as_in_file(bare, arrays)
    leaves = [
        _restored(arrays[name], leaf, f"{name} in {path}") if name in arrays else leaf
        for name, leaf in named_leaves(bare)
    ]
    loaded = with_terms(jax.tree.unflatten(jax.tree.structure(bare), leaves), like)
    return as_objects(as_loaded(loaded, like))


def _as_in_file(like: Tree, saved: dict[str, Any]) -> Tree:
    """A file may hold a shaped model's prior as fixed arrays, though its parts were marked."""
    like = without_added(like, saved)
    nodes = named_leaves(like, lambda name, node: isinstance(node, Joined) and name in saved)
    fixed = {id(node) for _, node in nodes if isinstance(node, Joined)}
    return jax.tree.map(
        lambda x: x.value if id(x) in fixed else x, like, is_leaf=lambda x: id(x) in fixed
    )


def _check(headers: dict[str, archive.Header], like: PyTree, path: Any) -> None:
    wanted = {name: _plain(leaf) for name, leaf in named_leaves(like) if eqx.is_array_like(leaf)}
    for name in headers.keys() - wanted:
        if ADDED.intersection(name.split(".")):  # It opens as None, so it is left unread.
            del headers[name]
    absent, extra = sorted(wanted.keys() - headers), sorted(headers.keys() - wanted)
    if absent or extra:
        raise ValueError(
            f"{path} does not match like. Only in the file: {extra}. Only in like: {absent}. Build "
            "like as the saved tree was built, with the same markers and the same form. For a "
            "fit's model, use kalmax.learn.resolve of the model that was fitted."
        )
    for name, leaf in wanted.items():
        saved, shape, dtype = headers[name], np.shape(leaf), jnp.result_type(leaf)
        if isinstance(leaf, AnyLength) and saved.shape:
            check_size(rows=saved.shape[0], columns=math.prod(shape[1:]) or 1)
            shape = saved.shape[:1] + shape[1:]
        if saved.shape != shape or (saved.dtype.kind == "f") != jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(
                f"{path} does not match like: {name} is {saved.dtype} of shape {saved.shape} in the "
                f"file, and {dtype} of shape {shape} in like."
            )


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return native(leaf)
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _restored(array: np.ndarray, like: Any, name: str) -> Any:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    if not isinstance(like, jax.Array):
        return array if eqx.is_array(like) else array.item()
    held = jax.dtypes.canonicalize_dtype(array.dtype)
    if held != array.dtype and (held.kind in "fc" or np.any(array.astype(held) != array)):
        raise ValueError(
            f"{name} is {array.dtype}, which JAX would round to {held}. Call kalmax.configure() first."
        )
    return jnp.asarray(array)


# Fitted values that only a function's closure holds would be missing from a file. Any other captured
# number is a setting, which `load` rightly takes from `like`.
_fitted: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()


def note_fitted(arrays: Iterable[Any]) -> None:
    _fitted.update((id(x), x) for x in arrays if isinstance(x, jax.Array))


def _refuse_captured_fits(tree: PyTree) -> None:
    """A `Fit` is spared: it saves its `params`, and builds its model again from them."""
    rest = jax.tree.map(lambda x: None if is_saved_apart(x) else x, tree, is_leaf=is_saved_apart)
    if _fitted and captured(rest, lambda value: id(value) in _fitted):
        raise ValueError(
            "A function in this tree closes over fitted values. Functions are not saved, so load "
            "would give back the values in like. Save fit.params, and call your function that "
            "builds the model on what you load; or save the whole Fit; or hold the values in the "
            "fields of an equinox.Module."
        )
