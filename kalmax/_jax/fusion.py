"""Control over what XLA computes once, and what it computes anew wherever it is read."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float


def materialize(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, computed once. XLA would compute it again for every term of a product that reads it."""
    return _materialize.bind(x)


def slope_at_zero(
    function: Callable[[Float[Array, " n"]], Float[Array, " m"]], n: int, dtype: Any
) -> Float[Array, "m n"]:
    """The Jacobian by forward mode. Sines and the like are taken once, and not for each column."""

    def once(factor: Any) -> Any:
        real = eqx.is_array(factor) and jnp.issubdtype(factor.dtype, jnp.floating)
        return materialize(factor) if real and not factor.ndim else factor

    tangent = jax.tree.map(once, jax.linearize(function, jnp.zeros(n, dtype))[1])
    return jax.vmap(tangent, out_axes=1)(jnp.eye(n, dtype=dtype))


def _divided_by_one(x: Array) -> Array:
    """XLA never repeats a division, and LLVM then sees that this one does nothing.

    `lax.optimization_barrier` would be plainer, but JAX 0.10 drops it before it fuses.
    """
    never = lax.gt(x, lax.full_like(x, np.inf))
    return lax.div(x, lax.select(never, lax.full_like(x, 2), lax.full_like(x, 1)))


_materialize = Primitive("materialize")
_materialize.def_impl(lambda x: x)
_materialize.def_abstract_eval(lambda x: x)
mlir.register_lowering(_materialize, lambda context, x: [x])
mlir.register_lowering(
    _materialize, mlir.lower_fun(_divided_by_one, multiple_results=False), platform="cpu"
)
ad.deflinear2(_materialize, lambda cotangent, _: [materialize(cotangent)])
batching.defvectorized(_materialize)
