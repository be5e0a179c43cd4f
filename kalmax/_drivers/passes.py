"""The forward and backward passes of a Gaussian smoother, with either kind of backward step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, in_any_member, matmul
from .._methods.forms.base import Linear
from .._methods.orthogonal import Coordinates, OrthogonalStep, as_terms, orthogonal_step
from .._methods.round_off import LOST, RoundOff
from .._methods.rts import RTSStep, rts_step
from .._model.arrays import is_traced
from .._model.beliefs import normals
from .._model.causes import Cause
from .._model.compiled import compiled
from .._model.spaces import AbstractSpace
from .._model.status import Code, Status, unless
from .._model.trees import take
from .forward import Record, gathered
from .gaussian_row import gaussian_row
from .results import FilterResult
from .run import Here, Run

Result = TypeVar("Result")


class Smoothed(NamedTuple):
    """The result of both passes."""

    first: Any  # the belief at the prior's time
    beliefs: Any
    lag_one_cov: Float[Array, "T n n"]  # of each row with the one before it
    filtered: FilterResult

    def linearisation_points(self) -> tuple[Any, Any]:
        """For each row, the smoothed beliefs before its transition and at its reading."""
        return prepended(self.first, take(self.beliefs, slice(-1))), self.beliefs


def prepended(first: Any, rest: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


class AbstractPasses(abc.ABC):
    """Each row keeps a step back to the row before; row 0's leads to the prior.

    The steps act on what is *carried*: beliefs and points, in whatever coordinates suit them.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.space = run, run.model._space

    @abc.abstractmethod
    def start(self, belief: Any) -> Any:
        """What the forward pass carries. The belief comes first."""

    @staticmethod
    @abc.abstractmethod
    def row(carry: Any, here: Here, about: Any) -> tuple[Any, Code, tuple[Record, Any]]:
        """Filter one row, and give its step."""

    @abc.abstractmethod
    def is_safe(self, result: Smoothed, steps: Any) -> Bool[Array, ""] | bool:
        """Whether the steps can be trusted, or the run has failed anyway."""

    def status(self, result: Smoothed, steps: Any) -> Status:
        """The filter's, or else a failure of the steps back."""
        return result.filtered.status

    @abc.abstractmethod
    def carried(self, filtered: FilterResult, steps: Any) -> Any:
        """Each row's filtered belief, as it is carried back."""

    @abc.abstractmethod
    def back(self, step: Any, later: Any) -> tuple[Any, Array]:
        """What is carried to the row before, and the covariance of this row with that one."""

    @abc.abstractmethod
    def belief(self, step: Any, carried: Any, earlier: bool = False) -> Any:
        """A carried belief in the method's form, at the step's own row or the one before."""

    @abc.abstractmethod
    def path(
        self, keys: PRNGKeyArray, filtered: FilterResult, steps: Any
    ) -> Float[Array, "T size"]:
        """One draw of all the states, with a key for each row."""

    def forward(self, status: Status, about: Any = None) -> tuple[FilterResult, Any]:
        """`about` holds the beliefs to linearise under, if those are not the filter's own."""
        belief, status = self.run.start(status)
        end, status, (records, steps) = self.run.sweep(self.row, self.start(belief), status, about)
        return gathered(self.run, end[0], status, records), steps

    def backward(self, filtered: FilterResult, steps: Any) -> Smoothed:
        def body(later: Any, step: Any) -> tuple[Any, tuple[Any, Array]]:
            earlier, cross = self.back(step, later)
            return earlier, (self.belief(step, later), cross)

        last = take(self.carried(filtered, steps), -1)
        body = jax.checkpoint(body, prevent_cse=False)
        first, (beliefs, cross) = lax.scan(body, last, steps, reverse=True)
        return Smoothed(self.belief(take(steps, 0), first, True), beliefs, cross, filtered)

    def lagged(self, filtered: FilterResult, steps: Any, lag: int) -> Smoothed:
        """Each row given `lag` more rows: that many steps back, taken by all rows at once."""
        own = self.carried(filtered, steps)
        last = take(own, slice(-1, None))

        def once(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            earlier, cross = jax.vmap(self.back)(steps, carry[1])
            carried = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b]), earlier, last)
            return (take(earlier, 0), carried, cross), None

        start = jax.tree.map(jnp.zeros_like, take(own, 0)), own, jnp.zeros_like(filtered.cov)
        first, carried, cross = lax.scan(once, start, length=max(lag, 1))[0]
        beliefs = jax.vmap(self.belief)(steps, carried) if lag else filtered.beliefs
        return Smoothed(self.belief(take(steps, 0), first, True), beliefs, cross, filtered)


class RTS(AbstractPasses):
    """Rauch, Tung and Striebel's smoother, which carries the beliefs themselves."""

    def start(self, belief: Any) -> Any:
        return belief, RoundOff.of(belief)

    @staticmethod
    def row(carry: Any, here: Here, about: Any) -> tuple[Any, Code, tuple[Record, RTSStep]]:
        belief, round_off = carry
        predicted, move, readings, outcome, round_off = gaussian_row(here, belief, round_off, about)
        step = rts_step(belief, predicted, move, readings[0])
        kept = Record.of(here.method, predicted, outcome), step
        return (outcome.belief, round_off), outcome.code, kept

    def is_safe(self, result: Smoothed, steps: RTSStep) -> Bool[Array, ""]:
        """A filtered variance holds nothing that is so much smaller than itself, either."""
        wide, narrow = (
            jnp.diagonal(x.cov, axis1=1, axis2=2) for x in (result.filtered, result.beliefs)
        )
        resolved = narrow >= float(jnp.finfo(wide.dtype).eps) ** 0.5 * wide
        first = 0 if self.run.timeline.leads else 1
        return (steps.safe[first:].all() & resolved.all()) | ~result.filtered.ok

    def carried(self, filtered: FilterResult, steps: RTSStep) -> Any:
        return filtered.beliefs

    def back(self, step: RTSStep, later: Any) -> tuple[Any, Array]:
        return step.smooth(self.space, later)

    def belief(self, step: RTSStep, carried: Any, earlier: bool = False) -> Any:
        return carried

    def path(self, keys: PRNGKeyArray, filtered: FilterResult, steps: RTSStep) -> Array:
        last = filtered.final._draw(keys[0], self.space)
        return _drawn(self.space, last, keys, steps)


class Orthogonal(AbstractPasses):
    """The square-root smoother, which runs beside the method's own filter in any form."""

    def start(self, belief: Any) -> Any:
        method: Any = self.run.method
        return belief, RoundOff.of(belief), as_terms(method._anchored(self.run.model, belief))

    @staticmethod
    def row(carry: Any, here: Here, about: Any) -> tuple[Any, Code, tuple[Record, OrthogonalStep]]:
        (belief, round_off, terms), method, model = carry, here.method, here.model
        predicted, move, readings, outcome, round_off = gaussian_row(here, belief, round_off, about)
        points = method._anchored(model, belief).mean, method._anchored(model, predicted).mean
        row = points, move, _stacked(readings), method._recentres(model)
        terms, step = orthogonal_step(model._space, terms, *row)
        kept = Record.of(method, predicted, outcome), step
        return (outcome.belief, round_off, terms), outcome.code, kept

    def is_safe(self, result: Smoothed, steps: OrthogonalStep) -> bool:
        return True

    def status(self, result: Smoothed, steps: OrthogonalStep) -> Status:
        """Coordinates are rounded in proportion to the filtered deviations that scale them."""
        n = steps.floor.shape[1]
        wide = jnp.sum(steps.after.axes[:, :, :n] ** 2, axis=2)
        narrow = jnp.diagonal(result.beliefs.cov, axis1=1, axis2=2)
        floor = jnp.max(steps.floor[min(1, len(wide) - 1) :], axis=0)  # Row 0 may add no noise.
        errors = (2 * float(jnp.finfo(wide.dtype).eps) / LOST) ** 2 * wide
        lost = jnp.any(errors > narrow + narrow[-1] + floor, axis=1)
        return result.filtered.status._then(unless(~lost.any(), Cause.ROUND_OFF), jnp.argmax(lost))

    def carried(self, filtered: FilterResult, steps: OrthogonalStep) -> Coordinates:
        return steps.filtered

    def back(self, step: OrthogonalStep, later: Coordinates) -> tuple[Coordinates, Array]:
        return step.smooth(self.space, later)

    def belief(self, step: OrthogonalStep, carried: Coordinates, earlier: bool = False) -> Any:
        frame, method = step.before if earlier else step.after, self.run.method
        return method._form.pack(frame.point(self.space, carried.mean), frame.spread(carried))  # pyright: ignore

    def path(self, keys: PRNGKeyArray, filtered: FilterResult, steps: OrthogonalStep) -> Array:
        mean, factor, _ = take(steps.filtered, -1)
        last = mean + matmul(factor, normals(keys[0], mean.shape, mean.dtype))
        points = _drawn(self.space, last, keys, steps)
        return jax.vmap(lambda frame, at: frame.point(self.space, at))(steps.after, points)


def _drawn(space: AbstractSpace, last: Array, keys: PRNGKeyArray, steps: Any) -> Array:
    def body(later: Array, item: tuple[Any, PRNGKeyArray]) -> tuple[Array, Array]:
        earlier = item[0].draw(item[1], space, later)
        return earlier, earlier

    earlier = lax.scan(body, last, take((steps, keys), slice(1, None)), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])


def _stacked(readings: list[Linear]) -> Linear:
    if len(readings) == 1:
        return readings[0]
    H, noises, residuals, _ = zip(*readings, strict=True)
    stack = Linear(jnp.concatenate(H), Spread.stack(noises), jnp.concatenate(residuals))
    return stack.masked(jnp.any(stack.H != 0, axis=1) | (stack.noise.variances() > 0))  # the silent


def with_safe_passes(
    work: Callable[..., tuple[Result, Bool[Array, ""] | bool]],
) -> Callable[..., Result]:
    """`work(passes, run, ...)`, which also says whether its steps were safe, as a compiled verb.

    It is given `RTS` where that may do, and `Orthogonal` otherwise, or after an unsafe step. Outside
    a transformation, that second way is compiled only when it is needed.
    """

    @compiled
    def attempt(orthogonal: bool, *arguments: Any) -> tuple[Result, Any]:
        return work(Orthogonal if orthogonal else RTS, *arguments)

    @compiled
    def either(result: Result, safe: Array, *arguments: Any) -> Result:
        arrays, rest = eqx.partition(result, eqx.is_array)

        def again() -> Any:
            return eqx.filter(attempt(True, *arguments)[0], eqx.is_array)

        return eqx.combine(lax.cond(in_any_member(~safe), again, lambda: arrays), rest)

    def verb(run: Run, *rest: Any) -> Result:
        method: Any = run.method
        result, safe = attempt(method._form.factored, run, *rest)
        if is_traced(safe):
            return either(result, safe, run, *rest)
        return result if safe else attempt(True, run, *rest)[0]

    return verb
