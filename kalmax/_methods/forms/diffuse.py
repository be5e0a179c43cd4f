"""Conditioning while part of the state is unknown: the limit of a prior that widens without bound.

These are the exact diffuse recursions of Durbin and Koopman (2012), taken on factors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg import (
    Spread,
    drop_residue,
    matmul,
    outer,
    reached,
    safe_divide,
    safe_sqrt,
    total,
)
from .base import Linear
from .scalars import Pass, Scalar, one_by_one


class _Factors(NamedTuple):
    finite: Float[Array, "n 2*n"]  # its second half has a place for each column of `unknown`
    unknown: Float[Array, "n n"]


def condition(spread: Spread, linear: Linear) -> tuple[Spread, Pass]:
    """The spread given a reading, and what the reading did."""
    assert spread.unbounded is not None
    L = spread.lower()
    start = _Factors(jnp.concatenate([L, jnp.zeros_like(L)], axis=1), spread.unbounded)
    (finite, unknown), result = one_by_one(_take_in, start, total(L * L), linear)
    return Spread.of_columns(finite).with_unbounded(unknown), result


def _take_in(factors: _Factors, h: Array, r: Array) -> tuple[_Factors, Scalar]:
    """Potter's update, unless the element sees an unknown direction, which it then determines."""
    C, A = factors
    seen, f = reached(h[None], A)[0], matmul(h, C)
    diffuse = jnp.any(seen != 0)
    variance = jnp.where(diffuse, matmul(seen, seen), matmul(f, f) + r)
    gain = safe_divide(jnp.where(diffuse, matmul(A, seen), matmul(C, f)), variance)
    C -= outer(gain, f) / (1 + safe_sqrt(safe_divide(jnp.where(diffuse, 0, r), variance)))
    spent = diffuse & (jnp.arange(len(A)) == jnp.argmax(jnp.abs(seen)))
    C += outer(gain, jnp.concatenate([jnp.zeros_like(h), jnp.where(spent, safe_sqrt(r), 0)]))
    return _Factors(C, _without(A, seen, spent)), Scalar(gain, variance, diffuse)


def _without(
    A: Float[Array, "n n"], seen: Float[Array, " n"], spent: Bool[Array, " n"]
) -> Float[Array, "n n"]:
    """Reflect the direction `A @ seen` into the spent column, and zero that.

    The rank so falls by exactly one. A projection would leave round-off that passes for a direction.
    """
    mirror = seen + jnp.where(spent, jnp.sign(seen) * safe_sqrt(matmul(seen, seen)), 0)
    turned = A - outer(matmul(A, mirror), safe_divide(2 * mirror, matmul(mirror, mirror)))
    return drop_residue(jnp.where(spent[None, :], 0, turned), total(A * A))
