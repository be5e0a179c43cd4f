"""Matrices in twice the working precision, each as the unevaluated sum of two.

Dekker (1971), "A floating-point technique for extending the available precision". Every product whose
rounding would matter is exact, so a compiler may fuse it with an addition or not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg import outer


class DoubleWord(NamedTuple):
    """`high + low`, where `high` is that sum, rounded."""

    high: Float[Array, "m n"]
    low: Float[Array, "m n"]

    @staticmethod
    def of(A: Float[Array, "m n"]) -> "DoubleWord":
        return DoubleWord(A, jnp.zeros_like(A))

    def transposed(self) -> "DoubleWord":
        return DoubleWord(self.high.T, self.low.T)

    def plus(self, other: "DoubleWord") -> "DoubleWord":
        high, low = _exact_sum(self.high, other.high)
        return _exact_sum(high, low + (self.low + other.low))

    def times(self, other: "DoubleWord") -> "DoubleWord":
        def add_term(
            so_far: DoubleWord, pair: tuple[DoubleWord, DoubleWord]
        ) -> tuple[DoubleWord, None]:
            column, row = pair
            a, a_rest = _halves(column.high)
            b, b_rest = _halves(row.high)
            first = _exact_sum(so_far.high, outer(a, b))
            second = _exact_sum(first.high, outer(a, b_rest) + outer(a_rest, b))
            small = (
                outer(a_rest, b_rest) + outer(column.high, row.low) + outer(column.low, row.high)
            )
            return DoubleWord(second.high, so_far.low + first.low + second.low + small), None

        zeros = jnp.zeros((len(self.high), other.high.shape[1]), self.high.dtype)
        return _exact_sum(*lax.scan(add_term, DoubleWord.of(zeros), (self.transposed(), other))[0])


def _exact_sum(a: Array, b: Array) -> DoubleWord:
    """Knuth's two-sum. The barrier keeps XLA from cancelling its terms where one is a constant."""
    high = lax.optimization_barrier(a + b)
    b_taken = lax.optimization_barrier(high - a)
    return DoubleWord(high, (a - (high - b_taken)) + (b - b_taken))


def _halves(x: Array) -> tuple[Array, Array]:
    """Two parts with half of the digits each, so that a product of any two is exact."""
    info = jnp.finfo(x.dtype)
    high = lax.reduce_precision(x, info.nexp, (info.nmant + 1) // 2 - 1)
    return high, x - high
