"""The exact step of a linear stochastic differential equation."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.loops import bounded_while
from .basic import symmetrise
from .product import matmul, sandwich

_HALVINGS = (8, 8)


def exact_step(
    A: Float[Array, "n n"], W: Float[Array, "n n"], dt: Float[Array, ""]
) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, "n n"]]:
    """`exp(A dt)`, the covariance that a density `W` builds up, and the integral of `exp(A s)`.

    Series give them for a short step, which is then doubled. No exponential of `-A` appears, so a
    long gap cannot overflow. Carrying `exp(A h) - I` keeps a badly scaled `A` accurate.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)
    reach = lax.stop_gradient(jnp.sum(jnp.abs(A)) * jnp.abs(dt))
    halvings = jnp.maximum(jnp.ceil(jnp.log2(4 * reach)), 0)
    h = dt / 2**halvings
    Ah = A * h

    def horner(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        moved = matmul(Ah, sums[1])
        return (identity + matmul(Ah, sums[0]) / k, W + (moved + moved.T) / k), None

    terms = 14 if jnp.finfo(A.dtype).bits > 32 else 9
    G, Q = lax.scan(horner, (identity, W), jnp.arange(terms, 1, -1, dtype=A.dtype))[0]

    def double(state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, E, Q, G = state
        return left - 1, 2 * E + matmul(E, E), Q + sandwich(identity + E, Q), 2 * G + matmul(E, G)

    start = halvings, matmul(Ah, G), Q * h, G * h
    left, E, Q, G = bounded_while(lambda state: state[0] > 0, double, start, _HALVINGS)
    return jnp.where(left > 0, jnp.nan, identity + E), symmetrise(Q), G
