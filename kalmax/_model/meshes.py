"""Arrays that are sharded explicitly. Within a verb, the compiler chooses how to shard."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec


def explicit_mesh(arrays: list[Any]) -> AbstractMesh | None:
    """The mesh that is set, or else that of these arrays, if any of its axes is explicit."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(x).sharding.mesh for x in arrays if isinstance(x, jax.Array))
        return next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return mesh if mesh.explicit_axes else None


def automatically(
    function: Callable[[list[Any]], Any], arrays: list[Any], mesh: AbstractMesh
) -> Any:
    """`function(arrays)` with the mesh's axes automatic. Every device gets the whole result."""
    with jax.sharding.use_abstract_mesh(mesh):
        whole = PartitionSpec()
        # Rows come one after another, so each device needs them all. A vmap's axis stays sharded.
        arrays = jax.sharding.reshard(arrays, whole)
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(arrays)
