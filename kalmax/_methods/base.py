"""What every method offers the drivers."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread
from .._model.beliefs import AbstractBelief
from .._model.model import Model
from .._model.status import Code
from .._model.values import Step


class Row(NamedTuple):
    """What a method is told about one row."""

    step: Step
    key: PRNGKeyArray | None  # this row's own, for a random method
    gaps: bool  # whether a reading may hold NaN
    moved: Bool[Array, ""] | bool  # whether a transition leads to this row


class Report(NamedTuple):
    """How one sensor's reading compared with its prediction."""

    innovation: Float[Array, " m"]  # NaN where missing
    spread: Spread  # of the innovation
    nis: Float[Array, ""]
    used: Bool[Array, " m"]


class Outcome(NamedTuple):
    """The result of one update."""

    belief: Any
    reports: dict[str, Report]
    log_likelihood: Float[Array, ""]
    code: Code
    extras: dict[str, Array] | None = None  # a method's own per-row figures, by their public name


class AbstractMethod(eqx.Module):
    """One row's work. Drivers own the loop; they hand over a model that has no marker or `PerRow`.

    A failure is a `Code` in the return value, and leaves NaN in the belief.
    """

    @property
    def _random(self) -> bool:
        """Whether the method needs a key."""
        return False

    @property
    def _factors_noise(self) -> bool:
        """Whether its rows use factors of the noises, which are then taken ahead of the loop."""
        return True

    def _check(self, model: Model, belief: AbstractBelief) -> None:
        """Refuse a pairing that cannot work, and name one that can."""

    def _holds(self, belief: AbstractBelief) -> bool:
        """False for a belief that is known not to be in this method's own form."""
        return True

    @abc.abstractmethod
    def _start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[Any, Code]:
        """Any belief in this method's own form. One that is in that form comes back unchanged."""

    @abc.abstractmethod
    def _predict(self, model: Model, belief: Any, row: Row) -> tuple[Any, Code]:
        """The belief moved into this row."""

    @abc.abstractmethod
    def _update(self, model: Model, belief: Any, ys: dict[str, Array], row: Row) -> Outcome:
        """The belief given this row's readings, which may leave out some sensors."""

    @abc.abstractmethod
    def _expect(
        self, model: Model, belief: Any, row: Row
    ) -> tuple[dict[str, tuple[Array, Array]], Code]:
        """The mean and covariance of each sensor's reading at this row."""

    def _tidied(self) -> Self:
        """The method after a fit, with its learned values as its constructor would take them."""
        return self

    def _record(self, belief: Any) -> AbstractBelief:
        """What a result keeps of each row's belief."""
        return belief


def subkey(key: PRNGKeyArray | None, purpose: int) -> PRNGKeyArray | None:
    """A row's key for one purpose. Gaussian methods use 0 for dynamics, and 1 for sensors."""
    return None if key is None else jax.random.fold_in(key, purpose)
