"""An identity that refuses forward mode, with a remedy that JAX's own refusal lacks."""

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .tangents import refuse_forward_mode
from .trees import is_traced

# Reverse mode transposes this away. Only forward mode ever runs it.
_tangent = Primitive("reverse_only_tangent")
_tangent.def_abstract_eval(lambda x: x)
_tangent.def_impl(refuse_forward_mode)
mlir.register_lowering(_tangent, refuse_forward_mode)
batching.primitive_batchers[_tangent] = refuse_forward_mode
ad.deflinear2(_tangent, lambda cotangent, _: [cotangent])


_identity = Primitive("reverse_only")
_identity.def_abstract_eval(lambda x: x)
_identity.def_impl(lambda x: x)
mlir.register_lowering(_identity, lambda _, x: [x])
batching.primitive_batchers[_identity] = lambda xs, axes: (_identity.bind(*xs), axes[0])
ad.defjvp(_identity, lambda tangent, _: _tangent.bind(tangent))


def reverse_only(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: _identity.bind(x) if is_traced(x) and eqx.is_inexact_array(x) else x, tree
    )
