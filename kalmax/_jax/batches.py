"""Two ways to one result: a quick one for its value, and a plain one for its derivatives."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array, PyTree

from .primitives import identity_primitive
from .tangents import pushed_forward

Result = TypeVar("Result")

# So many series at a time keep a batch's working arrays in the cache.
_CHUNK = 16


def with_derivative_of(
    plain: Callable[[PyTree], Result], quick: Callable[[PyTree], Result]
) -> Callable[[PyTree], Result]:
    """`quick`, differentiated as if it were `plain`."""
    function = eqx.filter_custom_jvp(lambda inputs: batched_first(quick(inputs), inputs))

    @function.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Result, Any]:
        result, change = pushed_forward(plain, *primals, *tangents)
        return batched_first(result, primals), change

    return function


def in_chunks(function: Callable[[list[Any]], Result]) -> Callable[[list[Any]], Result]:
    """The function, which `vmap` runs over a wide batch a chunk at a time on a CPU."""
    chunked = jax.custom_batching.custom_vmap(function)

    @chunked.def_vmap
    def _(size: int, batched: Any, arrays: list[Any]) -> tuple[Result, Any]:
        own, shared = eqx.partition(arrays, batched[0])
        each = jax.vmap(lambda own: function(eqx.combine(own, shared)))
        # Slicing a batch would undo its sharding, and accelerators want it whole.
        narrow = jax.export.is_symbolic_dim(size) or size < 16 * _CHUNK
        whole = narrow or jax.device_count() > 1 or jax.default_backend() != "cpu"
        result = each(own) if whole else _chunk_by_chunk(jax.jit(each), own, int(size))
        return result, jax.tree.map(lambda _: True, result)

    def run(arrays: list[Any]) -> Result:
        if jax.make_jaxpr(function)(arrays).effects:
            return function(arrays)
        show_to_checkify(function, arrays)
        return chunked(arrays)

    return run


def show_to_checkify(function: Callable[[list[Any]], Any], arrays: list[Any]) -> None:
    """Trace a call that the compiler drops, beside one that `checkify` cannot see into.

    It is neither differentiated nor batched, which would take long. `vmap` shows the first member.
    """
    function(_one_member(lax.stop_gradient(arrays)))


@jax.custom_batching.custom_vmap
def _one_member(arrays: list[Any]) -> list[Any]:
    return arrays


@_one_member.def_vmap
def _(size: int, batched: Any, arrays: list[Any]) -> tuple[list[Any], list[bool]]:
    def one(x: Any, own: bool) -> Any:
        kind = jax.typeof(x)
        if not own or (isinstance(size, int) and size and not kind.sharding.mesh.explicit_axes):
            return x[0] if own else x
        return jnp.zeros(kind.shape[1:], kind.dtype)

    return _one_member(list(map(one, arrays, batched[0]))), [False] * len(arrays)


def _chunk_by_chunk(each: Callable[[PyTree], Result], own: PyTree, size: int) -> Result:
    def chunk(first: Any) -> Result:
        # Slices are clamped, so the last chunk overlaps the one before.
        return each(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, _CHUNK), own))

    def fill(index: Array, result: Result) -> Result:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * _CHUNK, axis=0)
        return jax.tree.map(put, result, chunk(index * _CHUNK))

    shapes = jax.eval_shape(chunk, 0)
    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, math.ceil(size / _CHUNK), fill, blank)


def vmap_keeping_shared(
    function: Callable[..., Sequence[Any]], operands: Sequence[Any], axes: Sequence[int | None]
) -> tuple[list[Any], list[int | None]]:
    """`vmap` for a batching rule: the results and their axes, with None for one that is shared."""
    batched: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda results, operands: ())

    @probe.def_vmap
    def _(size: int, flags: Any, *_: Any) -> tuple[tuple[()], tuple[()]]:
        batched.extend(flags[0])
        return (), ()

    def parted(*operands: Any) -> tuple[list[Any], list[Any]]:
        probe(results := list(function(*operands)), operands)
        return eqx.partition(results, batched)

    results = eqx.combine(*jax.vmap(parted, tuple(axes), (0, None))(*operands))
    return results, [0 if each else None for each in batched]


def batched_first(result: Result, inputs: PyTree) -> Result:
    """The result, which `vmap` batches along its first axis whenever it batches any of the inputs.

    JAX takes it on trust that a function and its derivative rule put the batch on the same axes.
    """
    anchors = jax.tree.leaves(eqx.filter(inputs, eqx.is_array))
    return jax.tree.map(lambda x: _first.bind(x, *anchors), result)


def _batch(operands: Any, axes: Any) -> tuple[Array, int]:
    moved = jax.vmap(lambda x, *anchors: x, in_axes=tuple(axes))(*operands)
    return _first.bind(moved, *operands[1:]), 0


_first = identity_primitive("batched_first", lambda x, *anchors: x)
batching.primitive_batchers[_first] = _batch  # It spares broadcasting the anchors.
ad.primitive_jvps[_first] = lambda primals, tangents: (_first.bind(*primals), tangents[0])
