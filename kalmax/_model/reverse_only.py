"""An identity that refuses forward mode, with a remedy that JAX's own refusal lacks."""

from typing import Any, NoReturn

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .arrays import is_traced


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "By default a differential equation is differentiated in reverse mode only. For jacfwd or "
        "jvp, give SDE, kalman_bucy or riccati adjoint=diffrax.ForwardMode(); for both modes, "
        "adjoint=diffrax.DirectAdjoint(). A LinearSDE that varies takes no adjoint, so write it as "
        "an SDE."
    )


# Reverse mode transposes this away. Only forward mode ever runs it.
_tangent = Primitive("reverse_only_tangent")
_tangent.def_abstract_eval(lambda x: x)
_tangent.def_impl(_refuse)
mlir.register_lowering(_tangent, _refuse)
batching.primitive_batchers[_tangent] = _refuse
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
