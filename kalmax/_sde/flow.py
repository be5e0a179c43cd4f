"""A stochastic differential equation over one interval: its moment equations, and draws from it.

The dynamics' function is then the drift, and its noise the spectral density. The moments follow the
Gaussian assumed density approximation, and the draws local linearisation. For both, see Särkkä and
Solin (2019), Applied Stochastic Differential Equations, Cambridge University Press.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.belief import draw
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._jax.loops import bounded_while
from .._jax.trees import tree_where
from .._linalg import (
    LazyCovariance,
    cholesky,
    diagonal,
    matmul,
    round_off,
    safe_divide,
    safe_sqrt,
    sandwich,
)
from .._model.noisy_function import Linearization, Linearize, NoisyFunction
from .._model.values import Step
from .._spaces.spaces import (
    AbstractSpace,
    Euclidean,
    is_flat,
    regular_tangent,
    shifted,
    unwrapped_difference,
)
from .integrator import Integrator, State, earlier

# A draw's piece is short enough when what it leaves out is this small beside its noise.
_PIECE_ERROR = 0.003
_SHORTEST_PIECE = 1 / 1024
_PIECES = (8, 16, 16)
# A draw fails when the bends of all its pieces are this large beside the noise of all of them.
_ROUGH = 0.5
# An element without noise of its own may be rough for this share of the interval, as at a kink.
_BRIEF = 0.05
# A piece is probed at its end, and this share of it earlier, in case the bend vanishes at the end.
_EARLIER = 0.382

Field = Callable[[Array], Array]


class Flow(NamedTuple):
    drift: Callable[[Step, Array], NoisyFunction]  # at a time and a state
    integrator: Integrator
    space: AbstractSpace
    varying_gain: bool  # whether the density depends on the state

    def density(self, step: Step, x: Array) -> Float[Array, "n n"]:
        added = self.drift(step, x).added
        assert added is not None
        return added.matrix()

    def error_rate(self, step: Step, mean: Array) -> tuple[Field, Field]:
        """How fast a point's error from the mean changes, and the mean's rate given that average."""
        drift = self.drift(step, mean).noiseless
        if is_flat(self.space):
            return drift, lambda rate: rate

        def rate(x: Array) -> Array:
            return jax.jvp(self.space.subtract, (x, mean), (drift(x), drift(mean)))[1]

        def lift(rate: Array) -> Array:
            return drift(mean) + jax.jvp(lambda d: self.space.add(mean, d), (0 * rate,), (rate,))[1]

        return rate, lift

    def _unwrapped_rate(self, step: Step, mean: Array) -> Field:
        """How fast an error changes, given as a tangent vector, which may be past half a turn."""
        drift, space = self.drift(step, mean).noiseless, self.space

        def rate(error: Array) -> Array:
            error = regular_tangent(space, error)
            x = space.add(mean, error)
            difference = functools.partial(unwrapped_difference, space, near=error)
            return jax.jvp(difference, (x, mean), (drift(x), drift(mean)), has_aux=True)[1]

        return rate

    def transition(
        self, rule: Linearize, mean: Array, cov: LazyCovariance, step: Step, share: Any = 1
    ) -> tuple[Linearization, Code]:
        """Integrate the mean, the transition matrix and the noise as one equation.

        The rule linearises the drift at each moment, about the moments reached by then. The
        interval ends at `step.t`, and is `share` of `step.dt` long.
        """
        P0, n, length = cov.finite().matrix(), cov.size, share * step.dt
        zero = jnp.zeros(n, mean.dtype)

        def rates(now: Step, _left: Array, state: State) -> State:
            m, F, Q = state
            P, (rate, lift) = LazyCovariance.of(sandwich(F, P0) + Q), self.error_rate(now, m)

            def fitted(f: Field, size: int, about: Array, space: AbstractSpace) -> Linearization:
                none = LazyCovariance.of(jnp.zeros(size, m.dtype))
                function = NoisyFunction(lambda x, _: f(x), None, none, size, space, Euclidean())
                return rule(function, about, P)

            if is_flat(self.space):
                average, A, _ = fitted(rate, n, m, self.space)
            else:
                average, A, _ = fitted(self._unwrapped_rate(now, m), n, zero, Euclidean())
            if self.varying_gain:
                W = fitted(lambda x: self.density(now, x).reshape(-1), n * n, m, self.space).value
                W = W.reshape(n, n)
            else:
                W = self.density(now, m)
            AQ = matmul(A, Q)
            return lift(average), matmul(A, F), AQ + AQ.T + W

        code = self.drift(step, mean).code
        start = nan_if_failed(mean, code), jnp.eye(n, dtype=mean.dtype), jnp.zeros_like(P0)
        sizes = diagonal(P0) + jnp.abs(length) * diagonal(self.density(step, mean))
        (value, F, Q), solved = self.integrator.across(rates, start, step, length, sizes)
        return Linearization(value, F, LazyCovariance.of(Q)), first_failure(code, solved)

    def draw(
        self, first_order: Linearize, key: PRNGKeyArray, x: Array, step: Step, n: int
    ) -> tuple[Array, Code]:
        """Draw piece by piece, each from the exact transition of the equation linearised along it.

        A piece is shortened, before anything is drawn, until the drift is nearly straight and the gain
        nearly constant across its noise. So a linear or noiseless equation takes one piece.
        """
        exact = LazyCovariance.of(jnp.zeros(n, x.dtype))

        def attempt(state: _Path) -> _Path:
            share = jnp.minimum(state.share, state.left)
            end, length = earlier(step, (state.left - share) * step.dt), share * step.dt
            move, code = self.transition(first_order, state.x, exact, end, share)
            piece = jax.lax.stop_gradient(self._inspect(state.x, move, end, length))
            relative = jnp.where(piece.bend == 0, 0, piece.bend / piece.deviation)
            error = jnp.maximum(jnp.max(relative), piece.swell) / _PIECE_ERROR
            error = jnp.where(jnp.isnan(error), jnp.inf, error)
            kept = (error <= 1) | (share <= _SHORTEST_PIECE)
            noise = jnp.where(kept, draw(jax.random.fold_in(key, state.count), move.noise), 0)
            bent = self._bent(move.value, noise, end, length, piece)
            moved = self.space.add(move.value, noise + bent)
            following = jnp.maximum(share * jnp.clip(0.8 / error, 0.1, 2), _SHORTEST_PIECE)
            retry = state._replace(share=following, code=jnp.asarray(code))
            rough = jnp.where(relative <= _ROUGH, 0, jnp.where(piece.driven, 1, share))
            taken = retry._replace(
                x=moved,
                left=state.left - share,
                count=state.count + 1,
                bend=jnp.hypot(state.bend, piece.bend),
                deviation=jnp.hypot(state.deviation, piece.deviation),
                rough=state.rough + rough,
            )
            return tree_where(kept, taken, retry)

        one, zero, zeros = jnp.ones((), x.dtype), jnp.zeros((), jnp.int32), jnp.zeros(n, x.dtype)
        start = _Path(x, one, one, zero, zero, zeros, zeros, zeros)
        end = bounded_while(lambda s: (s.left > 0) & (s.code == 0), attempt, start, _PIECES)
        # One piece may have no noise to first order, as x**2 has none at 0. The pieces follow the
        # path, so together they hold the variance of higher order too.
        smooth = jnp.all((end.bend <= _ROUGH * end.deviation) | (end.rough <= _BRIEF))
        code = first_failure(end.code, fail_unless(smooth & (end.left <= 0), Cause.ROUGH))
        return nan_if_failed(end.x, code), code

    def _rate_near(self, step: Step, x: Array) -> Field:
        """How fast an offset from `x` changes, but for a constant."""
        rate = self.error_rate(step, x)[0]
        return lambda offset: rate(shifted(self.space, x, offset))

    def _bent(self, x: Array, noise: Array, step: Step, length: Array, piece: "_Piece") -> Array:
        """What the bend adds to a piece that ends `noise` away from `x`, by the trapezoid rule."""
        rate = self._rate_near(step, x)
        centre, straight = jax.jvp(rate, (jnp.zeros_like(noise),), (noise,))
        added = length * piece.weight * (rate(noise) - centre - straight)
        # The rule is explicit, so a far draw could run away. A square gives this at four deviations.
        return jnp.where(jnp.abs(added) < 8 * piece.bend, added, 0)

    def _inspect(self, start: Array, move: Linearization, step: Step, length: Array) -> "_Piece":
        """How far the drift bends, and the density changes, one deviation of the noise from a piece."""
        start, end, length = jax.lax.stop_gradient((start, move.value, length))
        Q = jax.lax.stop_gradient(move.noise.matrix())
        L = cholesky(Q)
        offsets = jnp.concatenate([L.T, matmul(jnp.asarray(_directions(len(L)), L.dtype), L.T)])
        offsets = jnp.concatenate([offsets, -offsets])

        def probe(back: Array) -> tuple[Array, Array, Array, Array]:
            now = earlier(step, back * length)
            x = shifted(self.space, end, back * self.space.subtract(start, end))
            rate = self._rate_near(now, x)
            centre, tangent = jax.linearize(rate, jnp.zeros(len(L), L.dtype))
            A = jax.vmap(tangent)(jnp.eye(len(L), dtype=L.dtype)).T
            bends = jax.vmap(rate)(offsets) - centre[None] - matmul(offsets, A.T)
            bend, reach = jnp.abs(bends).max(axis=0), jnp.abs(offsets).max(axis=0)
            terms = matmul(jnp.abs(A), jnp.abs(x) + reach) if is_flat(self.space) else 1
            bend = jnp.maximum(bend - 16 * round_off(x) * (jnp.abs(centre) + terms), 0)
            # An element that decays quickly forgets what the bend did to it.
            decay, here = length * jnp.abs(diagonal(A)), diagonal(self.density(now, x))
            swell = jnp.zeros((), x.dtype)
            if self.varying_gain:
                points = jax.vmap(lambda d: shifted(self.space, x, d))(offsets)
                there = jax.vmap(lambda x: diagonal(self.density(now, x)))(points)
                swell = jnp.max(safe_divide(there - here[None], there + here[None]) ** 2)
            return length * bend / (1 + decay), swell, 1 / (2 + decay), here > 0

        bend, swell, weight, driven = jax.vmap(probe)(jnp.array([0, _EARLIER], L.dtype))
        return _Piece(bend.max(axis=0), safe_sqrt(diagonal(Q)), swell.max(), weight[0], driven[0])


def _directions(n: int) -> Float[np.ndarray, "k n"]:
    """Fixed directions that move every source of noise at once, by about one deviation.

    The signs spell each source's number in binary, so any two sources move both together and apart
    in about log2(n) directions. The sizes are uneven, so that several products do not cancel.
    """
    bits = (np.arange(n)[None, :] >> np.arange((n - 1).bit_length() + 1)[:, None]) & 1
    return (1 - 2 * bits) * np.random.default_rng(0).uniform(0.6, 1, bits.shape)


class _Piece(NamedTuple):
    """One piece, before anything is drawn."""

    bend: Float[Array, " n"]  # how far the bend of the drift could move each element
    deviation: Float[Array, " n"]  # of the linearised noise
    swell: Float[Array, ""]  # the square of the density's relative change
    weight: Float[Array, " n"]  # the share of the piece for which the bend at the end acts
    driven: Bool[Array, " n"]  # whether noise enters the element itself


class _Path(NamedTuple):
    x: Array
    left: Array  # the share of the interval still to go
    share: Array  # of the next piece
    count: Any
    code: Any
    bend: Float[Array, " n"]  # the root of the sum of squares over the pieces taken
    deviation: Float[Array, " n"]  # likewise
    rough: Float[Array, " n"]  # the share spent in rough pieces; at least 1 for a driven element
