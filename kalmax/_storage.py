"""The arrays of a model or belief in a versioned `.npz` file, without pickle.

Format 1 holds the integer `kalmax_format`, and one array for each leaf, named by its path with dots.
Where a field's meaning varies, the name says which it has: `prior.cov` or `prior.lower_factor`;
`prior.weights` or `prior.log_weights`; `dynamics.noise`, or `dynamics.noise.log` for a marker.
"""

import io
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._model.arrays import is_traced
from ._model.beliefs import Gaussian
from ._model.markers import AbstractMarker
from ._model.mixture import Mixture
from ._model.particles import Particles

Tree = TypeVar("Tree")

FORMAT = 1
_FORMAT_NAME = "kalmax_format"
_LAYOUTS = {
    "scalar": "variance",
    "diagonal": "variances",
    "matrix": "cov",
    "factor": "factor",
    "lower": "lower_factor",
    "ud": "ud",
}


def save(path: str | os.PathLike, tree: PyTree) -> None:
    """Write the numbers of a model, belief or any pytree to exactly this path.

    The file is replaced in one step, so a failure leaves the old one whole. Functions and settings
    are not saved: `load` takes them from `like`.
    """
    if is_traced(tree):
        raise ValueError("save writes a file, so call it outside jit, vmap and grad.")
    arrays = {_FORMAT_NAME: np.array(FORMAT)}
    for name, leaf in _named_leaves(tree):
        if eqx.is_array_like(leaf):
            if name in arrays:
                raise ValueError(f"Two arrays in tree would both be saved as {name!r}; rename one.")
            arrays[name] = np.asarray(_plain(leaf))
            if arrays[name].dtype.kind not in "biufc":
                raise TypeError(
                    f"{name} has dtype {arrays[name].dtype}, which an .npz cannot hold."
                )
    if len(arrays) == 1:
        raise ValueError(f"tree holds no array to save; got {type(tree).__name__}.")
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.lib.format.write_array(entry, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike, like: Tree) -> Tree:
    """`like`, with its numbers replaced by those in the file, in the precision that was saved.

    Args:
        like: A tree with the saved one's structure and shapes, such as the code that built it gives.
    """
    arrays, named = _read(path), list(_named_leaves(like))
    wanted = [name for name, leaf in named if eqx.is_array_like(leaf)]
    absent, extra = sorted(set(wanted) - set(arrays)), sorted(set(arrays) - set(wanted))
    if absent or extra:
        raise ValueError(
            f"{path} does not match like. Only in the file: {extra}. Only in like: {absent}. Build "
            "like as the saved tree was built, with the same markers and the same form. For a "
            "fit's model, use kalmax.learn.resolve of the model that was fitted."
        )
    leaves = [_restored(arrays[n], leaf, n, path) if n in arrays else leaf for n, leaf in named]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _named_leaves(node: Any, names: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Each leaf with its name, in JAX's order."""
    if jax.tree_util.all_leaves([node]):
        yield ".".join(names) or "value", node
        return
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        name = jax.tree_util.keystr(path, simple=True)
        yield from _named_leaves(child, (*names, _saved_name(node, name)))


def _saved_name(node: Any, field: str) -> str:
    if isinstance(node, Gaussian) and field == "_stored":
        return _LAYOUTS[node._layout]
    if isinstance(node, Mixture) and field == "_masses":
        return "log_weights" if node._logarithmic else "weights"
    if isinstance(node, Particles) and field == "_logs":
        return "log_weights"
    if isinstance(node, AbstractMarker) and field == "raw":
        return node.kind
    return field.lstrip("_") if type(node).__module__.startswith("kalmax.") else field


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _read(path: str | os.PathLike) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # Reading each entry whole checks its CRC before its header is believed.
                entries = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
            read = np.lib.format.read_array
            arrays = {
                n.removesuffix(".npy"): read(e, allow_pickle=False) for n, e in entries.items()
            }
        except Exception as error:  # Damage surfaces as whatever the decoder that met it raises.
            raise ValueError(f"{path} is damaged, or is not a kalmax file: {error}") from error
    version = arrays.pop(_FORMAT_NAME, None)
    if version is None or version.shape or version.dtype.kind != "i" or version < 1:
        raise ValueError(f"{path} is not a kalmax file: it has no format version.")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {FORMAT} that this kalmax "
            "reads. Upgrade kalmax."
        )
    return arrays


def _restored(array: np.ndarray, like: Any, name: str, path: Any) -> Any:
    shape, dtype = np.shape(_plain(like)), jnp.result_type(_plain(like))
    if array.shape != shape or (array.dtype.kind == "f") != jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(
            f"{path} does not match like: {name} is {array.dtype} of shape {array.shape} in the file, "
            f"and {dtype} of shape {shape} in like."
        )
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    if not isinstance(like, jax.Array):
        return array if eqx.is_array(like) else array.item()
    if array.dtype.kind == "f" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise ValueError(
            f"{name} in {path} is {array.dtype}, which JAX would round. Call kalmax.configure() first."
        )
    return jnp.asarray(array)
