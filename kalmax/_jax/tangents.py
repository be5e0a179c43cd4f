"""Forward derivatives for a `custom_jvp` rule whose function may allow reverse mode only.

`grad(vmap(f))` batches the rule before transposing it, and JAX cannot batch the tangent of a
`custom_vjp`, such as a differential equation's. Such a tangent is therefore hidden in a primitive
that holds its pullback, which can be batched.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive, jaxpr_as_fun
from jax.extend.core.primitives import custom_lin_p
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .primitives import identity_primitive
from .trees import is_traced


def _refuse_forward_mode(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "A custom_vjp, and by default a differential equation, is differentiated in reverse mode "
        "only. For jacfwd or jvp, give SDE, kalman_bucy or riccati adjoint=diffrax.ForwardMode(); "
        "for both modes, adjoint=diffrax.DirectAdjoint(). A LinearSDE that varies takes no "
        "adjoint, so write it as an SDE."
    )


def pushed_forward(function: Callable[[PyTree], Any], x: PyTree, change: PyTree) -> tuple[Any, Any]:
    """`function(x)` and its tangent. `change` has None for each leaf of `x` that is held fixed."""
    closed, shapes, static = eqx.filter_make_jaxpr(eqx.filter_jvp)(function, (x,), (change,))
    if not uses_primitive(closed.jaxpr, custom_lin_p, _tangent):
        results = jaxpr_as_fun(closed)(*jax.tree.leaves(eqx.filter((x, change), eqx.is_array)))
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)

    own, fixed = eqx.partition(x, jax.tree.map(lambda _, dx: dx is not None, x, change))
    floats, pullback, rest = jax.vjp(
        lambda own: eqx.partition(function(eqx.combine(own, fixed)), eqx.is_inexact_array),
        own,
        has_aux=True,
    )
    residuals, stored = jax.tree.flatten(pullback)
    outputs, structure = jax.tree.flatten(floats)

    def pull(residuals: list[Any], cotangents: list[Any]) -> list[Any]:
        return jax.tree.leaves(stored.unflatten(residuals)(structure.unflatten(cotangents)))

    kinds = tuple(map(jax.typeof, outputs))
    operands = *residuals, *jax.tree.leaves(change)
    tangents = _tangent.bind(*operands, pull=pull, count=len(residuals), kinds=kinds)
    return eqx.combine(floats, rest), structure.unflatten(tangents)


def uses_primitive(jaxpr: Jaxpr, *primitives: Primitive) -> bool:
    """Whether it uses any of these, at any depth."""

    def hides(equation: Any) -> bool:
        inner = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(equation.params))
        return any(isinstance(x, Jaxpr) and uses_primitive(x, *primitives) for x in inner)

    return any(each.primitive in primitives or hides(each) for each in jaxpr.eqns)


def _transpose(cotangents: Any, *operands: Any, pull: Any, count: int, kinds: Any) -> list[Any]:
    pulled = pull(list(operands[:count]), list(map(ad.instantiate_zeros, cotangents)))
    pairs = zip(pulled, operands[count:], strict=True)
    return [None] * count + [x if ad.is_undefined_primal(given) else None for x, given in pairs]


def _batch(operands: Any, axes: Any, pull: Any, count: int, kinds: Any) -> tuple[Any, list[int]]:
    changes = jax.vmap(lambda *operands: operands[count:], in_axes=tuple(axes))(*operands)
    kinds = tuple(ShapedArray((len(changes[0]), *kind.shape), kind.dtype) for kind in kinds)
    pull = jax.vmap(pull, in_axes=(list(axes[:count]), 0))
    tangents = _tangent.bind(*operands[:count], *changes, pull=pull, count=count, kinds=kinds)
    return tangents, [0] * len(kinds)


_tangent = Primitive("tangent_by_pullback")
_tangent.multiple_results = True
_tangent.def_abstract_eval(lambda *_, kinds, **__: list(kinds))
_tangent.def_impl(_refuse_forward_mode)
mlir.register_lowering(_tangent, _refuse_forward_mode)
batching.primitive_batchers[_tangent] = _batch
ad.primitive_jvps[_tangent], ad.primitive_transposes[_tangent] = _refuse_forward_mode, _transpose


def reverse_only(tree: PyTree) -> PyTree:
    """An identity that refuses forward mode, with a remedy that JAX's own refusal lacks."""
    return jax.tree.map(
        lambda x: _guard.bind(x) if is_traced(x) and eqx.is_inexact_array(x) else x, tree
    )


# Reverse mode transposes the guard's tangent away. Only forward mode ever runs it.
_guard = identity_primitive("reverse_only", lambda x: x)
_refusal = Primitive("reverse_only_tangent")
_refusal.def_abstract_eval(lambda x: x)
_refusal.def_impl(_refuse_forward_mode)
mlir.register_lowering(_refusal, _refuse_forward_mode)
batching.primitive_batchers[_refusal] = _refuse_forward_mode
ad.deflinear2(_refusal, lambda cotangent, _: [cotangent])
ad.defjvp(_guard, lambda tangent, _: _refusal.bind(tangent))
batching.defvectorized(_guard)
