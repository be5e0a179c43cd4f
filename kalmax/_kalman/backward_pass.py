"""What the Gaussian smoothers share: a forward pass that keeps a step back from each row."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._compiler import scan
from .._distributions.belief import AbstractBelief
from .._engine.forward import Record, gathered
from .._engine.results import FilterResult
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.status import Code, Status
from .._jax.trees import take
from .._spaces.spaces import AbstractSpace
from .algorithm import KalmanAlgorithm, KalmanStep
from .round_off import RoundOff


class Smoothed(NamedTuple):
    """The result of both passes."""

    first: AbstractBelief  # the belief at the prior's time
    beliefs: AbstractBelief
    lag_one_cov: Float[Array, "T n n"]  # of each row with the one before it
    filtered: FilterResult
    terms: Float[Array, "T n"] | None = None  # see `AbstractSmoother.terms`

    def linearization_points(self) -> tuple[Any, Any]:
        """For each row, the smoothed beliefs before its transition and at its reading."""
        return prepended(self.first, take(self.beliefs, slice(-1))), self.beliefs


def prepended(first: AbstractBelief, rest: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


class AbstractSmoother(abc.ABC):
    """Each row keeps a step back to the row before; row 0's leads to the prior.

    The steps act on what is *carried*: beliefs and points, in whatever coordinates suit them. A step
    has `smooth` for a belief, and `draw` for a point.
    """

    def __init__(self, run: Run, drawing: bool = False) -> None:
        self.run = run
        self.space = run.space
        self.drawing = drawing  # whether it is to give paths
        self.kalman: KalmanAlgorithm = run.algorithm.with_optimal_gain()

    def filtering(self, kalman: KalmanAlgorithm) -> KalmanAlgorithm:
        """The filter of the forward pass."""
        return kalman.with_optimal_gain()

    def start(self, belief: AbstractBelief) -> Any:
        """What the forward pass carries for the smoother, beside the filter's own state."""
        return None

    @abc.abstractmethod
    def step_back(
        self, own: Any, before: AbstractBelief, step: KalmanStep, row: RowModel
    ) -> tuple[Any, Any]:
        """That, one row on; and the step back, from the belief `before` and the filter's `step`."""

    @abc.abstractmethod
    def is_safe(self, result: Smoothed, steps: Any) -> Bool[Array, ""] | bool:
        """Whether the steps can be trusted, or the run has failed anyway."""

    def status(self, result: Smoothed, steps: Any) -> Status:
        """The filter's, or else a failure of the steps back."""
        return result.filtered.status

    def terms(self, step: Any, carried: Any) -> Float[Array, " n"] | None:
        """The size of what was summed into each smoothed variance, where that can be far more."""
        return None

    @abc.abstractmethod
    def carried(self, filtered: FilterResult, steps: Any) -> Any:
        """Each row's filtered belief, as it is carried back."""

    @abc.abstractmethod
    def last(self, belief: AbstractBelief, own: Any) -> Any:
        """The last of those, from where the forward pass ends."""

    @abc.abstractmethod
    def belief(self, step: Any, carried: Any, earlier: bool = False) -> Any:
        """A carried belief in the method's form, at the step's own row or the one before."""

    @abc.abstractmethod
    def path(self, keys: PRNGKeyArray, filtered: FilterResult, steps: Any) -> Array:
        """One draw of all the states, with a key for each row."""

    def forward(self, status: Status, about: Any = None) -> tuple[FilterResult, Any]:
        """`about` holds the beliefs to linearise under, if those are not the filter's own."""
        return self._sweep(status, about, "smoother's forward pass", lambda last, steps: steps)

    def both_passes(self, status: Status, about: Any = None) -> tuple[Smoothed, Any]:
        """Forward and then backward; and the steps back."""

        def body(later: Any, step: Any) -> tuple[Any, tuple[Any, ...]]:
            earlier, cross = step.smooth(self.space, later)
            return earlier, (self.belief(step, later), cross, self.terms(step, later))

        def backward(last: Any, steps: Any) -> Any:
            return steps, lax.scan(
                jax.checkpoint(body, prevent_cse=False), last, steps, reverse=True
            )

        filtered, (steps, (first, (beliefs, cross, terms))) = self._sweep(
            status, about, "smoother", backward
        )
        first = self.belief(take(steps, 0), first, True)
        return Smoothed(first, beliefs, cross, filtered, terms), steps

    def _sweep(
        self, status: Status, about: Any, name: str, use: Callable[[Any, Any], Any]
    ) -> tuple[FilterResult, Any]:
        def then(end: Any, outputs: Any) -> Any:
            return outputs[0], use(self.last(end[0], end[2]), outputs[1])

        belief, status = self.run.start(status)
        belief = self.filtering(self.kalman).form.adopt(belief)
        start = belief, RoundOff.of(belief), self.start(belief)
        end, status, (records, used) = self.run.sweep(
            self.filter_row, start, status, about, name=name, then=then
        )
        return gathered(self.run, self.kalman.form.adopt(end[0]), status, records), used

    def filter_row(self, carry: Any, row: RowModel, about: Any) -> tuple[Any, Code, Any]:
        before, round_off, own = carry
        kalman = self.filtering(row.algorithm)
        step = kalman.filter_row(before, round_off, row, about)
        own, back = self.step_back(own, before, step, row)
        form = self.kalman.form
        result = step.result._replace(belief=form.adopt(step.result.belief))
        kept = Record.of(self.kalman, form.adopt(step.predicted), result), back
        return (step.result.belief, step.round_off, own), step.result.code, kept

    def lagged(self, filtered: FilterResult, steps: Any, lag: int) -> Smoothed:
        """Each row given `lag` more rows: that many steps back, taken by all rows at once."""
        own = self.carried(filtered, steps)
        last = take(own, slice(-1, None))

        def once(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            earlier, cross = jax.vmap(lambda step, x: step.smooth(self.space, x))(steps, carry[1])
            carried = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b]), earlier, last)
            return (take(earlier, 0), carried, cross), None

        start = jax.tree.map(jnp.zeros_like, take(own, 0)), own, jnp.zeros_like(filtered.cov)
        first, carried, cross = lax.scan(once, start, length=max(lag, 1))[0]
        beliefs = jax.vmap(self.belief)(steps, carried) if lag else filtered.beliefs
        return Smoothed(self.belief(take(steps, 0), first, True), beliefs, cross, filtered)


def drawn_backward(space: AbstractSpace, last: Array, keys: PRNGKeyArray, steps: Any) -> Array:
    def body(later: Array, item: tuple[Any, PRNGKeyArray]) -> tuple[Array, Array]:
        earlier = item[0].draw(item[1], space, later)
        return earlier, earlier

    later = take((steps, keys), slice(1, None))
    earlier = scan(body, last, later, reverse=True, name="backward sampling")[1]
    return jnp.concatenate([earlier, last[None]])
