"""Operations that change no value, and only steer batching or differentiation."""

import functools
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
        results = primitive.bind(*operands, **settings)
        return results, [0] * len(results) if several else 0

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


def derivative_rule(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Of `rule(x, dx, values, **settings) -> (values, tangents)`, make `attach(x, *values, **settings)`.

    That gives values, which were worked out from the matrix `x`, the rule's derivative. It is a
    `custom_jvp` that JAX cannot drop, so it may differ from the derivative of the code itself.
    """

    def attach(rule: Callable[..., Any]) -> Callable[..., Any]:
        primitive = identity_primitive(name, lambda x, *values, **_: list(values), several=True)

        def jvp(primals: Any, tangents: Any, **settings: Any) -> tuple[Any, Any]:
            values = primitive.bind(*primals, **settings)
            each = functools.partial(rule, **settings)
            for _ in primals[0].shape[
                :-2
            ]:  # Axes that `vmap` put in before the derivative was taken.
                each = jax.vmap(each)
            values, changes = each(primals[0], ad.instantiate_zeros(tangents[0]), values)
            return list(values), list(changes)

        ad.primitive_jvps[primitive] = jvp
        return primitive.bind

    return attach


def by_mode(forward: Array, reverse: Array) -> Array:
    """One tangent, worked out in two ways: forward mode runs the first, and reverse mode the second."""
    return _by_mode.bind(forward, reverse)


_by_mode = identity_primitive("by_mode", lambda forward, reverse: forward)
ad.primitive_jvps[_by_mode] = lambda primals, tangents: (primals[0], tangents[0])
ad.primitive_transposes[_by_mode] = lambda cotangent, forward, reverse: (
    [None, cotangent] if ad.is_undefined_primal(reverse) else [cotangent, None]
)
