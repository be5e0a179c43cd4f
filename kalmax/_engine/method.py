"""What every method offers the engine.

A method holds a user's settings. Its algorithm does the work, under names that are not public.
"""

import abc
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._failures.status import Code, first_failure
from .._model.model import Model
from .results import FilterResult
from .row import RowModel, UpdateResult


class AbstractMethod(PublicModule):
    """How to approximate: the type of every verb's `method`. It is not for subclassing."""

    def _for_flat_prior(self) -> "AbstractMethod":
        """The method, or a variant that gives the same answers and can hold an infinite variance."""
        return self

    @abc.abstractmethod
    def _algorithm(self) -> "AbstractAlgorithm": ...

    def _tidied(self) -> Self:
        return self


def for_flat_prior(method: AbstractMethod) -> AbstractMethod:
    return type(method)._for_flat_prior(method)


def algorithm_of(method: AbstractMethod) -> "AbstractAlgorithm":
    return type(method)._algorithm(method)  # Equinox takes long to bind a method.


def tidied(method: AbstractMethod) -> AbstractMethod:
    """The method after a fit, with its learned values as its constructor would take them."""
    return method._tidied()


def predict_into(row: RowModel, belief: AbstractBelief) -> tuple[AbstractBelief, Code]:
    """The belief moved into this row; the dynamics never read row 0 unless `t0` was given."""

    def move() -> tuple[AbstractBelief, Code]:
        moved, code = row.algorithm.predict(belief, row)
        return moved, jnp.asarray(code, jnp.int32)

    still = belief, jnp.int32(0)
    return move() if row.moved is True else lax.cond(row.moved, move, lambda: still)


class AbstractAlgorithm(abc.ABC):
    """A method at work. A failure is a `Code` in the return value, and leaves NaN in the belief."""

    @property
    def random(self) -> bool:
        """Whether it needs a key."""
        return False

    @property
    def factors_noise(self) -> bool:
        """Whether its rows use factors of the noises, which are then taken ahead of the loop."""
        return True

    @property
    def factored(self) -> bool:
        """Whether it keeps factors of its covariances, so that `form="sqrt"` would gain nothing."""
        return False

    @abc.abstractmethod
    def check(self, model: Model, belief: AbstractBelief) -> None:
        """Refuse a pairing that cannot work, and name one that can."""

    def holds(self, belief: AbstractBelief) -> bool:
        """False for a belief that is known not to be in its own form."""
        return True

    @abc.abstractmethod
    def start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[AbstractBelief, Code]:
        """Any belief in its own form. One that is in that form comes back unchanged."""

    @abc.abstractmethod
    def predict(self, belief: AbstractBelief, row: RowModel) -> tuple[AbstractBelief, Code]:
        """The belief moved into this row."""

    @abc.abstractmethod
    def update(self, belief: AbstractBelief, row: RowModel) -> UpdateResult:
        """The belief given this row's readings."""

    @abc.abstractmethod
    def expect(
        self, belief: AbstractBelief, row: RowModel
    ) -> tuple[dict[str, tuple[Array, Array]], Code]:
        """The mean and covariance of each sensor's reading at this row."""

    def carried(self, belief: AbstractBelief) -> AbstractBelief:
        """A prediction, without what it keeps only for the update of its own row."""
        return belief

    def record(self, belief: AbstractBelief) -> AbstractBelief:
        """What a result keeps of each row's belief."""
        return belief

    def reviewed(self, result: FilterResult, throw: bool) -> FilterResult:
        """A filter's result, after any warning that the run as a whole has earned."""
        return result

    # A loop carries a state, which may hold more than the belief.

    def init(self, belief: AbstractBelief) -> PyTree:
        return belief

    def belief_of(self, state: PyTree) -> AbstractBelief:
        return state

    def step(self, state: PyTree, row: RowModel) -> tuple[PyTree, AbstractBelief, UpdateResult]:
        """The next state, the prediction, and the update, whose code covers both."""
        predicted, code = predict_into(row, state)
        result = self.update(predicted, row)
        return result.belief, predicted, result._replace(code=first_failure(code, result.code))
