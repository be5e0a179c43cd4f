"""Arrays that are sharded explicitly. Within a verb, the compiler chooses how to shard."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, PartitionSpec

from .trees import is_traced


def automatically(
    function: Callable[[list[Any]], Any], arrays: list[Any], mesh: AbstractMesh
) -> Any:
    """`function(arrays)` with the mesh's axes automatic. Every device gets the whole result."""

    def run(arrays: list[Any]) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            whole = PartitionSpec()
            # Rows come one after another, so each device needs them all. A vmap's axis stays sharded.
            arrays = jax.sharding.reshard(arrays, whole)
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(
                arrays
            )

    if not jax.sharding.get_abstract_mesh().empty:
        return run(arrays)
    if is_traced(arrays):  # Only `jit` can find a tracer's devices.
        return jax.jit(run)(arrays)
    meshes = (getattr(x.sharding, "mesh", None) for x in arrays if isinstance(x, jax.Array))
    with jax.set_mesh(next(each for each in meshes if each is not None)):
        return run(arrays)
