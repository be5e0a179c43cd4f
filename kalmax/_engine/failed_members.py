"""A failed member of a batch that a loss leaves out adds nothing to the loss's gradient.

Its cotangents are zero, but its backward pass multiplies them by NaN. So the inputs pass an entry
and the outputs an exit, both identities, joined by a link. Going backward, the exit signals along
the link that the run failed and was left out, and the entry then drops what reaches it.
"""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad, partial_eval
from jaxtyping import Array, PyTree

from .._failures.status import Status
from .._jax.batches import batched_first
from .._jax.primitives import identity_primitive
from .._jax.tangents import pushed_forward
from .._jax.trees import closure_convert


def without_failed_members(
    function: Callable[..., Any], result_of: Callable[[Any], PyTree], *inputs: Any
) -> Any:
    """`function(*inputs)`, where the first `Status` in `result_of` that says whether it failed."""

    def status_of(output: Any) -> Status | None:
        nodes = jax.tree.leaves(result_of(output), is_leaf=lambda node: isinstance(node, Status))
        return next((node for node in nodes if isinstance(node, Status)), None)

    pure, constants, shapes = closure_convert(function, *inputs)
    if (status := status_of(shapes)) is None or status.code.shape:
        return pure(constants, *inputs)

    @eqx.filter_custom_jvp
    def spared(inputs: Any) -> Any:
        return batched_first(pure(*inputs), inputs)

    @spared.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        (inputs,), (changes,) = primals, tangents
        varies = jax.tree.map(lambda _, change: change is not None, inputs, changes)
        own, fixed = eqx.partition(inputs, varies)

        def linked(own: Any) -> Any:
            leaves, structure = jax.tree.flatten(own)
            link, *leaves = _entry.bind(*batched_first([jnp.zeros(()), *leaves], inputs))
            output = pure(*eqx.combine(structure.unflatten(leaves), fixed))
            failed = jnp.where(status_of(output).ok, jnp.zeros(()), 1)  # pyright: ignore
            return jax.tree.map(lambda x: _leave(x, failed, link, asks=True), output)

        output, change = pushed_forward(linked, own, changes)
        return batched_first(output, inputs), change

    return spared((constants, *inputs))


def _leave(x: Array, failed: Array, link: Array, asks: bool) -> Array:
    return _exit.bind(x, failed, link, asks=asks) if eqx.is_inexact_array(x) else x


def _is_zero(x: Any) -> bool:
    return isinstance(x, ad.Zero)


def _entry_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    outputs = _entry.bind(*primals)
    link, *passed = _entry.bind(outputs[0], *(t for t in tangents[1:] if not _is_zero(t)))
    return outputs, [link, *(t if _is_zero(t) else passed.pop(0) for t in tangents[1:])]


def _entry_transpose(cotangents: Any, link: Any, *operands: Any) -> list[Any]:
    signal = cotangents[0]

    def passed(x: Any) -> Any:
        if _is_zero(x) or _is_zero(signal):
            return x
        dropped = signal.reshape(signal.shape + (1,) * (x.ndim - signal.ndim)) > 0
        # A gradient is one more output, which a second backward pass may start from.
        return _leave(jnp.where(dropped, 0, x), signal, link, asks=False)

    pairs = zip(cotangents[1:], operands, strict=True)
    return [None, *(passed(x) if ad.is_undefined_primal(given) else None for x, given in pairs)]


def _entry_pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Without this, a gradient would be taken of every input, whether wanted or not."""
    if not any(used):
        return used, None
    used, equation = [True, *used[1:]], rest[-1]  # What comes before it depends on JAX's version.
    ins, outs = (list(itertools.compress(x, used)) for x in (equation.invars, equation.outvars))
    return used, equation.replace(invars=ins, outvars=outs)


def _exit_jvp(primals: Any, tangents: Any, asks: bool) -> tuple[Any, Any]:
    output, change = _exit.bind(*primals, asks=asks), tangents[0]
    if _is_zero(change):
        return output, change
    links = [link for link in tangents[2:] if not _is_zero(link)]
    return output, _exit.bind(change, *primals[1:], *links, asks=asks)


def _exit_transpose(cotangent: Any, x: Any, failed: Array, *links: Any, asks: bool) -> list[Any]:
    """The signal is 0 for a sound run, 1 for a failure that is left out, and NaN for one in use."""
    if _is_zero(cotangent):
        return [None] * (2 + len(links))
    # A loss that leaves out the square of a NaN sends back NaN, which therefore counts as zero.
    used = jnp.any(jnp.abs(cotangent) > 0, axis=range(failed.ndim, cotangent.ndim))
    signal = jnp.where(used & (failed > 0), jnp.nan, failed) if asks else failed
    given = zip((x, failed, *links), (cotangent, None, *[signal] * len(links)), strict=True)
    return [value if ad.is_undefined_primal(operand) else None for operand, value in given]


_entry = identity_primitive("entry", lambda *operands: list(operands), True)
_exit = identity_primitive("exit", lambda x, *_, asks: x)
ad.primitive_jvps[_entry], ad.primitive_transposes[_entry] = _entry_jvp, _entry_transpose
ad.primitive_jvps[_exit], ad.primitive_transposes[_exit] = _exit_jvp, _exit_transpose
partial_eval.dce_rules[_entry] = _entry_pruned
