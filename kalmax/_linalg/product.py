"""Matrix products that let XLA compile a filter's whole loop as one CPU kernel.

XLA hands `dot` to a library, whose call costs more than a small product does and splits the loop
into many kernels. Here a small product is a primitive of its own that lowers to a fused multiply
and reduce. Being a primitive, its derivatives and batches are again such products, which keeps
gradients as fast to run and to compile as the filter.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .._jax.fusion import materialize

# The number of multiplications past which the library wins.
_SMALL_PRODUCT = 4096


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` for matrices and vectors of one dtype, at full precision on every device."""
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"Cannot multiply shapes {a.shape} and {b.shape}.")
    shape = a.shape[:-1] + b.shape[1:]
    if not 0 < a.shape[-1] * np.prod(shape) <= _SMALL_PRODUCT:
        return _library(a, b)
    dtype = jnp.result_type(a, b)
    left = lax.convert_element_type(a, dtype).reshape(-1, a.shape[-1])
    right = lax.convert_element_type(b, dtype).reshape(b.shape[0], -1)
    if min(right.shape) >= 8 and max(right.shape) >= 16:
        # If it is a transpose, one copy in order costs less than gathering it for every row.
        right = materialize(right.reshape(-1)).reshape(right.shape)
    return _product.bind(left, right).reshape(shape)


def gram(A: Float[Array, "m k"]) -> Float[Array, "m m"]:
    """`A A'`."""
    return matmul(A, A.T)


def sandwich(A: Float[Array, "m n"], P: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """`A P A'`."""
    return matmul(matmul(A, P), A.T)


def _library(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _fused(a: Array, b: Array) -> Array:
    shape, (*batch, i, k, j) = (*a.shape, b.shape[-1]), range(a.ndim + 1)
    terms = lax.mul(
        lax.broadcast_in_dim(a, shape, (*batch, i, k)),
        lax.broadcast_in_dim(b, shape, (*batch, k, j)),
    )
    # Spelt as a subtraction, since XLA sends a plain batched sum to a library too.
    return lax.reduce(terms, np.zeros((), a.dtype), _add, (k,))


def _add(x: Array, y: Array) -> Array:
    return lax.sub(y, lax.neg(x))


@functools.lru_cache(maxsize=1024)
def _abstract(a: Any, b: Any) -> Any:
    return jax.make_jaxpr(_library)(a, b).out_avals[0]


def _transpose(cotangent: Any, a: Any, b: Any) -> tuple[Array | None, Array | None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        return _product.bind(cotangent, jnp.swapaxes(b, -1, -2)), None
    return None, _product.bind(jnp.swapaxes(a, -1, -2), cotangent)


def _batch(operands: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    pair = jax.vmap(lambda a, b: (a, b), in_axes=tuple(axes))(*operands)
    return _product.bind(*pair), 0


_product = Primitive("small_product")
_product.def_impl(_library)
_product.def_abstract_eval(_abstract)
mlir.register_lowering(_product, mlir.lower_fun(_library, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_fused, multiple_results=False), platform="cpu")
ad.defjvp(_product, lambda da, a, b: _product.bind(da, b), lambda db, a, b: _product.bind(a, db))
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
