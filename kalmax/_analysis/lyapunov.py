"""The stationary covariance, which solves Lyapunov's equation, however near to one a root is.

It is summed by doubling: Smith (1968), "Matrix equation XA + BX = C". Squaring a transition matrix loses
digits fast where its roots are slow or close together. There the sum is taken in twice the precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.trees import tree_where
from .._linalg import (
    all_finite,
    diagonal,
    diagonal_matrix,
    matmul,
    round_off,
    safe_divide,
    sandwich,
    symmetrise,
    total,
)
from .double_word import DoubleWord

Matrix = Float[Array, "n n"]
Flag = Bool[Array, ""]
_Doubling = tuple[DoubleWord, DoubleWord, Array]  # a power of F, the sum so far, and a count


def stationary_cov(F: Matrix, Q: Matrix, continuous: bool) -> tuple[Matrix, Flag]:
    """The covariance at which a system settles, and whether it does.

    It does not if a mode fails to decay, or would after a change in the last digits of `F`.
    """
    if not continuous:
        P, found = _settled(DoubleWord.of(F), Q)
        return P, found.stable
    twin, noise, rate, M = discrete_twin(F, Q)
    # A slow mode's decay is in the twin's last digits, so one step of refinement gives it more.
    A, X = (DoubleWord.of(x) for x in lax.stop_gradient((F / rate, twin)))
    identity = DoubleWord.of(jnp.eye(len(F), dtype=F.dtype))
    residual = A.times(X).plus(A).plus(identity).plus(DoubleWord.of(-X.high))
    P, found = _settled(DoubleWord(twin, matmul(lax.stop_gradient(M), residual.high)), noise)
    return P, found.stable


def discrete_twin(A: Matrix, Q: Matrix) -> tuple[Matrix, Matrix, Float[Array, ""], Matrix]:
    """Cayley's transform: a transition and a noise that settle where this continuous system does.

    It is centred on a rate among those of `A`. It also gives that, and the inverse of `I - A / rate`.
    """
    usual = jnp.linalg.slogdet(lax.stop_gradient(A))[1] / len(A)
    # Dividing by a power of two is exact.
    rate = jnp.ldexp(jnp.ones((), A.dtype), jnp.round(usual / jnp.log(2.0)).astype(jnp.int32))
    identity = jnp.eye(len(A), dtype=A.dtype)
    M = jnp.linalg.inv(identity - A / rate)
    return matmul(M, identity + A / rate), 2 / rate * sandwich(M, Q), rate, M


class _Finding(NamedTuple):
    stable: Flag
    delicate: Flag  # whether it takes twice the precision


@jax.custom_jvp
def _settled(F: DoubleWord, Q: Matrix) -> tuple[Matrix, _Finding]:
    eps = float(jnp.finfo(Q.dtype).eps)
    quick = _attempt(F, Q, jnp.array(True), precise=False)
    delicate = ~(quick.stable & (quick.magnification < eps**-0.25))
    careful = _attempt(F, Q, delicate, precise=True)
    best = tree_where(delicate, careful, quick)
    # Squaring magnifies round-off by up to this power of what one step of the sum does.
    accurate = (eps * best.magnification**0.6) < 1
    return best.cov, _Finding(best.stable & accurate, delicate)


@_settled.defjvp
def _settled_jvp(
    primals: tuple[DoubleWord, Matrix], tangents: tuple[DoubleWord, Matrix]
) -> tuple[tuple[Matrix, _Finding], tuple[Matrix, _Finding]]:
    """The derivative solves the same equation, with another noise."""
    F = primals[0]
    P, found = _settled(*primals)
    fixed = lax.stop_gradient(F)

    def solve(F: DoubleWord, Q: Matrix) -> Matrix:
        quick = _summed(F, Q, ~found.delicate, precise=False)[0]
        return jnp.where(found.delicate, _summed(F, Q, found.delicate, precise=True)[0], quick)

    change = matmul(tangents[0].high, matmul(P, F.high.T))
    dP = lax.custom_linear_solve(
        lambda X: X - sandwich(F.high, X),
        change + change.T + tangents[1],
        lambda _, Q: solve(fixed, Q),
        lambda _, Q: solve(fixed.transposed(), Q),
    )
    unmoved = jnp.zeros((), jax.dtypes.float0)
    return (P, found), (symmetrise(dP), _Finding(unmoved, unmoved))


class _Attempt(NamedTuple):
    cov: Matrix
    stable: Flag
    magnification: Float[Array, ""]  # of the round-off in `F P F'`, into the variances


def _attempt(F: DoubleWord, Q: Matrix, wanted: Flag, precise: bool) -> _Attempt:
    P, decayed = _summed(F, Q, wanted, precise)
    # The slope in Q of the sum of the variances' logarithms, which no choice of units changes.
    weights = diagonal_matrix(safe_divide(jnp.ones((), P.dtype), jnp.abs(diagonal(P))))
    slope = _summed(F.transposed(), weights, wanted, precise)[0]
    sizes = diagonal(sandwich(jnp.abs(F.high), jnp.abs(P)))
    magnification = total(jnp.abs(diagonal(slope)) * sizes) / len(P)
    sensitivity = 2 * jnp.sum(jnp.abs(F.high * matmul(slope, matmul(F.high, P))))
    stable = decayed & all_finite(P) & (round_off(P) * sensitivity < 1)
    return _Attempt(symmetrise(P), stable, magnification)


def _summed(F: DoubleWord, Q: Matrix, wanted: Flag, precise: bool) -> tuple[Matrix, Flag]:
    """The sum of `F^k Q F'^k`, and whether those powers died away.

    If it is not `wanted` the loop takes no step. Under `vmap`, a `cond` would take them all.
    """
    # Enough for the powers of any root that can be told from 1 to underflow. Zero needs no units.
    most = jnp.finfo(Q.dtype).nmant + 7

    def going(state: _Doubling) -> Flag:
        power = state[0].high
        return wanted & jnp.any(power != 0) & all_finite(power) & (state[2] < most)

    def double(state: _Doubling) -> _Doubling:
        power, P, count = state
        if precise:
            return power.times(power), P.plus(power.times(P).times(power.transposed())), count + 1
        squared = DoubleWord.of(matmul(power.high, power.high))
        return squared, DoubleWord.of(P.high + sandwich(power.high, P.high)), count + 1

    power, P, _ = lax.while_loop(going, double, (F, DoubleWord.of(Q), jnp.zeros((), jnp.int32)))
    return P.high, jnp.all(power.high == 0)
