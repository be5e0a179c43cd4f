"""Work split over the devices of a mesh, on one host or many."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._checks.arrays import check_type
from .._jax.host import on_device, on_host
from .._jax.trees import is_traced

_AXIS = "kalmax"


def as_mesh(mesh: Any) -> Mesh | None:
    """All of a mesh's devices along one axis."""
    check_type(mesh, Mesh | None, "mesh", "a jax.sharding.Mesh or None")
    return None if mesh is None else Mesh(mesh.devices.reshape(-1), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each_device(
    work: Callable[[Int[Array, ""], PyTree], PyTree], shared: PyTree, mesh: Mesh | None
) -> PyTree:
    """`work(device_index, shared)` on every device. Every device gets all the results, stacked."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], work(jnp.zeros((), jnp.int32), shared))
    arrays, static = eqx.partition(shared, eqx.is_array)

    def local(arrays: PyTree) -> PyTree:
        result = work(jax.lax.axis_index(_AXIS), eqx.combine(arrays, static))
        return jax.lax.all_gather(result, _AXIS)

    whole = PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(arrays)


def local_copy(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Results that every device holds, as plain arrays that this host can use on its own."""
    if mesh is None or is_traced(tree):
        return tree
    return on_device(on_host(jax.tree.map(lambda x: x.addressable_data(0), tree)))


def with_automatic_axes(
    function: Callable[[list[Any]], Any], arrays: list[Any], mesh: AbstractMesh
) -> Any:
    """`function(arrays)` with the mesh's axes automatic. Every device gets the whole result."""

    def run(arrays: list[Any]) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            whole = PartitionSpec()
            # Rows come one after another, so each device needs them all. A vmap's axis stays sharded.
            arrays = jax.sharding.reshard(arrays, whole)
            auto = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)
            return auto(arrays)

    if not jax.sharding.get_abstract_mesh().empty:
        return run(arrays)
    if is_traced(arrays):  # Only `jit` can find a tracer's devices.
        return jax.jit(run)(arrays)
    meshes = (getattr(x.sharding, "mesh", None) for x in arrays if isinstance(x, jax.Array))
    with jax.set_mesh(next(each for each in meshes if each is not None)):
        return run(arrays)
