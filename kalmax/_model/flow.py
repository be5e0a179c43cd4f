"""A stochastic differential equation over one interval: its affine approximation, and draws from it.

The dynamics' channel is then the drift, and its noise the spectral density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import (
    Spread,
    bounded_while,
    cholesky,
    diagonal,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    sandwich,
)
from .beliefs import draw
from .channel import Affine, Channel, Linearise
from .integrator import Integrator, State
from .spaces import AbstractSpace, Euclidean, shifted
from .status import Cause, Code, first_of, poisoned, unless
from .trees import chosen_by
from .values import Step

# A draw's piece is short enough when what it leaves out is this small beside its noise.
_PIECE_ERROR = 0.003
_SHORTEST_PIECE = 1 / 1024
_PIECES = (8, 16, 16)


class Flow(NamedTuple):
    channel: Callable[[Step, Array], Channel]  # at a time and a state
    integrator: Integrator
    space: AbstractSpace
    varying_gain: bool  # whether the density depends on the state

    def density(self, step: Step, x: Array) -> Float[Array, "n n"]:
        added = self.channel(step, x).added
        assert added is not None
        return added.cov()

    def error_rate(
        self, step: Step, mean: Array
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """How fast a point's error from the mean changes, and the mean's rate given that average."""
        drift = self.channel(step, mean).noiseless
        if self.space._is_flat():
            return drift, lambda rate: rate

        def rate(x: Array) -> Array:
            return jax.jvp(self.space.subtract, (x, mean), (drift(x), drift(mean)))[1]

        def lift(rate: Array) -> Array:
            return drift(mean) + jax.jvp(lambda d: self.space.add(mean, d), (0 * rate,), (rate,))[1]

        return rate, lift

    def transition(
        self, linearise: Linearise, mean: Array, spread: Spread, step: Step
    ) -> tuple[Affine, Code]:
        """Integrate the mean, the transition matrix and the noise as one equation.

        The rule linearises the drift at each moment, about the moments reached by then.
        """
        P0, n = spread.finite().cov(), spread.size

        def fitted(function: Callable[[Array], Array], size: int, m: Array, P: Spread) -> Affine:
            silence = Spread.of(jnp.zeros(size, m.dtype))
            return linearise(
                Channel(lambda x, _: function(x), None, silence, size, self.space, Euclidean()),
                m,
                P,
            )

        def rates(now: Step, state: State) -> State:
            m, F, Q = state
            P, (rate, lift) = Spread.of(sandwich(F, P0) + Q), self.error_rate(now, m)
            average, A, _ = fitted(rate, n, m, P)
            if self.varying_gain:
                W = fitted(lambda x: self.density(now, x).reshape(-1), n * n, m, P).value.reshape(
                    n, n
                )
            else:
                W = self.density(now, m)
            AQ = matmul(A, Q)
            return lift(average), matmul(A, F), AQ + AQ.T + W

        code = self.channel(step, mean).code
        start = poisoned(mean, code), jnp.eye(n, dtype=mean.dtype), jnp.zeros_like(P0)
        sizes = diagonal(P0) + jnp.abs(step.dt) * diagonal(self.density(step, mean))
        (value, F, Q), solved = self.integrator.across(rates, start, step, sizes)
        return Affine(value, F, Spread.of(Q)), first_of(code, solved)

    def draw(
        self, first_order: Linearise, key: PRNGKeyArray, x: Array, step: Step, n: int
    ) -> tuple[Array, Code]:
        """Draw piece by piece, each from the exact transition of the equation linearised along it.

        A piece is shortened, before anything is drawn, until the drift is nearly straight and the gain
        nearly constant across its noise. So a linear or noiseless equation takes one piece.
        """
        exact = Spread.of(jnp.zeros(n, x.dtype))

        def attempt(state: _Path) -> _Path:
            share = jnp.minimum(state.share, state.left)
            later = ((state.left - share) * step.dt).astype(step.t.dtype)
            piece = step._replace(t=step.t - later, dt=share * step.dt)
            move, code = self.transition(first_order, state.x, exact, piece)
            bend, swell = jax.lax.stop_gradient(self._roughness(move, piece))
            error, shortest = jnp.maximum(bend, swell) / _PIECE_ERROR, share <= _SHORTEST_PIECE
            code = first_of(code, unless(~shortest | ~(bend > 1), Cause.ROUGH))
            moved = self.space.add(
                move.value, draw(jax.random.fold_in(key, state.count), move.noise)
            )
            following = jnp.maximum(share * jnp.clip(0.8 / error, 0.1, 2), _SHORTEST_PIECE)
            retry = state._replace(share=following, code=jnp.asarray(code))
            taken = retry._replace(x=moved, left=state.left - share, count=state.count + 1)
            return chosen_by((error <= 1) | shortest, taken, retry)

        one, zero = jnp.ones((), x.dtype), jnp.zeros((), jnp.int32)
        start = _Path(x, one, one, zero, zero)
        end = bounded_while(lambda s: (s.left > 0) & (s.code == 0), attempt, start, _PIECES)
        code = first_of(end.code, unless(end.left <= 0, Cause.ROUGH))
        return poisoned(end.x, code), code

    def _roughness(self, move: Affine, piece: Step) -> tuple[Array, Array]:
        """How far the drift bends, and the density changes, one deviation of the noise from its end."""
        end, Q = jax.lax.stop_gradient((move.value, move.noise.cov()))
        rate, L = self.error_rate(piece, end)[0], cholesky(Q)
        offsets = jnp.concatenate([L.T, -L.T])
        centre, tangent = jax.linearize(lambda d: rate(shifted(self.space, end, d)), 0 * L[0])
        points = jax.vmap(lambda d: shifted(self.space, end, d))(offsets)
        bend = jnp.max(
            jnp.abs(jax.vmap(rate)(points) - centre[None] - jax.vmap(tangent)(offsets)), axis=0
        )
        A = jax.vmap(tangent)(jnp.eye(len(L), dtype=L.dtype)).T
        noise = jnp.abs(centre) + (matmul(jnp.abs(A), jnp.abs(end)) if self.space._is_flat() else 1)
        bend = jnp.maximum(bend - 16 * round_off(end) * noise, 0)
        # An element that decays quickly forgets what the bend did to it.
        bend = safe_divide(
            piece.dt * bend / (1 + piece.dt * jnp.abs(diagonal(A))), safe_sqrt(diagonal(Q))
        )
        if not self.varying_gain:
            return jnp.max(bend), jnp.zeros((), end.dtype)
        here = diagonal(self.density(piece, end))[None]
        there = jax.vmap(lambda x: diagonal(self.density(piece, x)))(points)
        return jnp.max(bend), jnp.max(safe_divide(there - here, there + here) ** 2)


class _Path(NamedTuple):
    x: Array
    left: Array  # the share of the interval still to go
    share: Array  # of the next piece
    count: Any
    code: Any
