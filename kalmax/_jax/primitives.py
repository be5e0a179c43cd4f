"""Operations that change no value, and only steer batching or differentiation."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def identity_primitive(name: str, outputs: Callable[..., Any], several: bool = False) -> Primitive:
    """One whose `outputs` only pick among its operands. `vmap` puts the batch first in all of them."""
    primitive = Primitive(name)
    primitive.multiple_results = several

    def batch(operands: Any, axes: Any, **settings: Any) -> tuple[Any, Any]:
        operands = jax.vmap(lambda *operands: operands, in_axes=tuple(axes))(*operands)
        return primitive.bind(*operands, **settings), [0] * len(operands) if several else 0

    primitive.def_impl(outputs)
    primitive.def_abstract_eval(outputs)
    mlir.register_lowering(primitive, mlir.lower_fun(outputs, multiple_results=several))
    batching.primitive_batchers[primitive] = batch
    return primitive


def with_value(value: Array, x: Array) -> Array:
    """`value`, with the derivatives of `x`.

    A `custom_jvp` would not do: JAX drops those from a scan in reverse mode, so a Hessian would be wrong.
    """
    return _with_value.bind(value, x)


_with_value = identity_primitive("with_value", lambda value, x: value)
ad.primitive_jvps[_with_value] = lambda primals, tangents: (with_value(*primals), tangents[1])
