"""The RTS smoother of Rauch, Tung and Striebel (1965), for a covariance held as a matrix.

    G = P F' (P-)^-1                  the smoother's gain, from a row's filtered m, P and the next m-, P-
    ms = m + G (ms' - m-)             given the next row's smoothed ms', Ps'
    Ps = P + G (Ps' - P-) G'

It inverts the predicted covariance, so each step says whether that was safe. Where one was not, the run
takes the steps of `sqrt_smoother.py` instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.belief import AbstractBelief, draw, draw_from, lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.results import FilterResult
from .._engine.row import RowModel
from .._linalg import LazyCovariance, diagonal, invert_lower, matmul, symmetrise, total, whitener
from .._model.noisy_function import Linearization
from .._spaces.spaces import AbstractSpace, reset_jacobian
from .algorithm import KalmanStep
from .backward_pass import AbstractSmoother, Smoothed, drawn_backward
from .forms.base import LinearizedMeasurement, joseph
from .stages.reset import undone


class BackwardTransition(NamedTuple):
    """`x = mean + offset + gain (x' - predicted) + noise`, given the next state and the data so far."""

    mean: Float[Array, " size"]
    predicted: Float[Array, " size"]
    gain: Float[Array, "n n"]
    noise: LazyCovariance
    offset: Float[Array, " n"] | None
    safe: Bool[Array, ""]
    variances: Float[Array, " n"]  # of the filtered belief, at the row before

    def shift(self, space: AbstractSpace, after: Float[Array, " size"]) -> Float[Array, " n"]:
        shift = matmul(self.gain, space.subtract(after, self.predicted))
        return shift if self.offset is None else shift + self.offset

    def smooth(self, space: AbstractSpace, after: Gaussian) -> tuple[Gaussian, Array]:
        """The belief at the row before, and the covariance of this row with that one."""
        P, shift, gain, noise = (
            lazy_cov(after),
            self.shift(space, after.mean),
            self.gain,
            self.noise,
        )
        if (G := reset_jacobian(space, shift)) is not None:
            # The gain acts between the filter's means, and each covariance is about a smoothed one.
            back = undone(space, space.subtract(after.mean, self.predicted))
            gain, noise = matmul(G, matmul(gain, back)), noise.mapped(G)
        smoothed = symmetrise((P.mapped(gain) + noise).matrix())
        return gaussian(space.add(self.mean, shift), smoothed), P.times(gain.T)

    def draw(self, key: PRNGKeyArray, space: AbstractSpace, after: Float[Array, " size"]) -> Array:
        return space.add(self.mean, self.shift(space, after) + draw(key, self.noise))


def backward_transition(
    before: AbstractBelief,
    predicted: AbstractBelief,
    move: Linearization,
    reading: LinearizedMeasurement,
) -> BackwardTransition:
    """Treat the transition as a reading of the state before it.

    The covariance comes out in Joseph's form, a sum of semidefinite terms, so a huge prior does not
    cancel away what the data say.
    """
    P, F, Q = lazy_cov(before), move.slope, move.noise
    if reading.cross_cov is not None:
        # Given the next state, the reading reveals its own noise, and so part of the process noise.
        W_reading = invert_lower(reading.noise.lower())
        revealed = matmul(reading.cross_cov, W_reading.T)
        Q = Q.minus(revealed)
    W = whitener((P.mapped(F) + Q).matrix())
    safe = _is_safe(P, move, W)
    W = jnp.where(safe, W, 0)  # A step that will be thrown away must not overflow its gradient.
    gain = matmul(P.times(matmul(W, F).T), W)
    noise, offset = LazyCovariance.of(symmetrise(joseph(P, gain, F, Q).matrix())), None
    if reading.cross_cov is not None:
        through = matmul(gain, matmul(revealed, W_reading))  # pyright: ignore
        gain, offset = gain + matmul(through, reading.H), -matmul(through, reading.residual)
    return BackwardTransition(before.mean, predicted.mean, gain, noise, offset, safe, P.variances())


def _is_safe(P: LazyCovariance, move: Linearization, W: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether the inverse keeps half of the digits, of the covariance and of the mean."""
    (value, F, Q), variances, W = lax.stop_gradient((move, P.variances(), W))
    half = float(jnp.finfo(W.dtype).eps) ** 0.5
    terms = matmul(F * F, variances) + Q.variances()
    terms += half * value**2 if len(value) == len(W) else 0
    return jnp.all((diagonal(W) > 0) & (half * terms * total(W.T**2) < 1))


class RTSSmoother(AbstractSmoother):
    """Rauch, Tung and Striebel's smoother, which carries the beliefs themselves."""

    def step_back(
        self, own: None, before: AbstractBelief, step: KalmanStep, row: RowModel
    ) -> tuple[Any, Any]:
        return None, backward_transition(before, step.predicted, step.move, step.readings[0])

    def is_safe(self, result: Smoothed, steps: BackwardTransition) -> Bool[Array, ""]:
        """A filtered variance holds nothing that is so much smaller than itself, either."""
        wide, narrow = steps.variances[1:], jax.vmap(diagonal)(result.beliefs.cov)[:-1]
        resolved = narrow >= float(jnp.finfo(wide.dtype).eps) ** 0.5 * wide
        first = 0 if self.run.timeline.leads else 1
        return (steps.safe[first:].all() & resolved.all()) | ~result.filtered.ok

    def carried(self, filtered: FilterResult, steps: BackwardTransition) -> Any:
        return filtered.beliefs

    def last(self, belief: AbstractBelief, own: None) -> Any:
        return self.run.algorithm.record(belief)

    def belief(self, step: BackwardTransition, carried: Any, earlier: bool = False) -> Any:
        return carried

    def path(self, keys: PRNGKeyArray, filtered: FilterResult, steps: BackwardTransition) -> Array:
        last = draw_from(filtered.final, keys[0], self.space)
        return drawn_backward(self.space, last, keys, steps)
