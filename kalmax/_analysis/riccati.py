"""Algebraic Riccati equations, by doubling, which runs on any device.

Doubling is in Anderson and Moore (1979), Optimal Filtering. Newton's method is that of Kleinman (1968),
"On an iterative technique for Riccati equation computations", and in discrete time of Hewer (1971).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._kalman.parallel import ScanElement, joined
from .._linalg import (
    diagonal,
    diagonal_matrix,
    exact_step,
    gram,
    matmul,
    round_off,
    sandwich,
    symmetrise,
    whitener,
)
from .lyapunov import discrete_twin

# A mode that has not died away after 2 ** this many steps counts as one that does not decay.
_DOUBLINGS = {32: 16, 64: 29}
_NEWTON_STEPS = 100


def _settled_error(F: Array, Q: Array, continuous: bool) -> tuple[Array, Bool[Array, ""]]:
    """The covariance at which a closed loop settles, and whether it does in a bounded time.

    That bound stops Newton's method, where it would creep towards a mode that does not decay.
    """
    if continuous:
        F, Q, *_ = discrete_twin(F, Q)

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        F, Q = state
        return matmul(F, F), Q + sandwich(F, Q)

    F, Q = lax.fori_loop(0, _DOUBLINGS[jnp.finfo(F.dtype).bits], double, (F, Q))
    return symmetrise(Q), jnp.all(jnp.abs(F) < round_off(F) ** 0.5)


class System(NamedTuple):
    """A constant linear model. In continuous time `F` is the system matrix, and noises are densities."""

    F: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    H: Float[Array, "m n"]
    R: Float[Array, "m m"]
    C: Float[Array, "n m"]


class Steady(NamedTuple):
    predicted: Float[Array, "n n"]
    cov: Float[Array, "n n"]
    gain: Float[Array, "n m"]
    innovation_cov: Float[Array, "m m"]
    stable: Bool[Array, ""]


def algebraic_riccati(system: System, continuous: bool) -> Steady:
    """The stabilising solution, by Newton's method from a gain that merely stabilises.

    Only the last two steps are differentiated. Each solves a Lyapunov equation about the solution, so
    they give the implicit derivatives, to the third order.
    """
    fixed = lax.stop_gradient(system)
    first = _improved(fixed, _stabilising_gain(fixed, continuous), continuous)
    tolerance = 0.1 * round_off(system.F) ** 0.5
    floor = round_off(system.F) * diagonal(first.predicted)

    def step(state: tuple[Steady, Array, Array]) -> tuple[Steady, Array, Array]:
        last, _, count = state
        new = _improved(fixed, last.gain, continuous)
        change = jnp.abs(diagonal(new.predicted - last.predicted))
        return new, jnp.any(change > tolerance * diagonal(new.predicted) + floor), count + 1

    start = first, jnp.array(True), jnp.zeros((), jnp.int32)
    found, _, _ = lax.while_loop(lambda s: s[1] & s[0].stable & (s[2] < _NEWTON_STEPS), step, start)
    polished = lax.fori_loop(0, 2, lambda _, s: _improved(system, s.gain, continuous), found)
    stable = found.stable & polished.stable
    if continuous:  # A mode that neither decays nor is driven has its rate halved by every step.
        gains = lax.stop_gradient((found.gain, polished.gain))
        before, after = (jnp.linalg.slogdet(fixed.F - matmul(K, fixed.H))[1] for K in gains)
        stable &= jnp.abs(before - after) < 0.1
    return polished._replace(stable=stable)


def _improved(system: System, K: Array, continuous: bool) -> Steady:
    """The error that the gain `K` settles at, and the best gain for that error."""
    F, Q, H, R, C = system
    identity, KH = jnp.eye(len(F), dtype=F.dtype), matmul(K, H)
    kept = identity if continuous else identity - KH
    loop = F - KH if continuous else matmul(kept, F)
    shared = matmul(matmul(kept, C), K.T)
    P, stable = _settled_error(
        loop, sandwich(kept, Q) + sandwich(K, R) - shared - shared.T, continuous
    )
    predicted = P if continuous else symmetrise(sandwich(F, P) + Q)
    S = R if continuous else sandwich(H, predicted) + R + matmul(H, C) + matmul(H, C).T
    W = whitener(S)
    return Steady(predicted, P, matmul(matmul(matmul(predicted, H.T) + C, W.T), W), S, stable)


def _widened(M: Array) -> Array:
    """A definite matrix of about the same sizes."""
    sizes = diagonal(M)
    usual = jnp.where(jnp.max(sizes) > 0, jnp.max(sizes), 1)
    return M + diagonal_matrix(jnp.where(sizes > 0, sizes, usual))


def _stabilising_gain(system: System, continuous: bool) -> Array:
    """The steady gain with both noises made definite, which stabilises any detectable system."""
    F, H, Q, R = system.F, system.H, _widened(system.Q), _widened(system.R)
    n, W = len(F), whitener(R)
    J = gram(matmul(W, H).T)
    if continuous:  # A short step of the differential equation has the shape of a discrete step.
        hamiltonian = jnp.block([[-F.T, J], [Q, F]])
        rate = jnp.sum(jnp.abs(F)) + jnp.sqrt(jnp.sum(jnp.abs(matmul(J, Q))))
        E = exact_step(hamiltonian, 0 * hamiltonian, 0.5 / rate)[0]
        M = jnp.linalg.inv(E[:n, :n])
        F, Q, J = M.T, matmul(E[n:, :n], M), matmul(M, E[:n, n:])

    def double(state: tuple[ScanElement, Array]) -> tuple[ScanElement, Array]:
        return joined(state[0], state[0]), state[1] + 1

    def going(state: tuple[ScanElement, Array]) -> Array:
        return jnp.any(jnp.abs(state[0].A) > round_off(F)) & (state[1] < 64)

    zero = jnp.zeros_like(F[0])
    start = ScanElement(F, zero, Q, zero, J), jnp.zeros((), jnp.int32)
    P = lax.while_loop(going, double, start)[0].C
    W = W if continuous else whitener(sandwich(H, P) + R)
    return matmul(matmul(matmul(P, H.T), W.T), W)
