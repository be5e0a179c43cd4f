"""What every method offers the engine.

A method holds a user's settings. Its algorithm does the work, under names that are not public.
"""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._failures.status import Code, first_failure
from .._model.model import Model
from .results import FilterResult, Paths, SmoothResult
from .row import RowModel, UpdateResult

if TYPE_CHECKING:
    from .run import Run


class AbstractMethod(PublicModule):
    """How to approximate: the type of every verb's `method`. It is not for subclassing."""

    @abc.abstractmethod
    def _algorithm(self) -> "AbstractAlgorithm": ...

    def _tidied(self) -> Self:
        return self


def algorithm_of(method: AbstractMethod) -> "AbstractAlgorithm":
    return type(method)._algorithm(method)  # Equinox takes long to bind a method.


def tidied(method: AbstractMethod) -> AbstractMethod:
    """The method after a fit, with its learned values as its constructor would take them."""
    return method._tidied()


class SmoothingOptions(NamedTuple):
    """The keywords of `smooth`, checked."""

    iterations: int = 1
    lag: int | None = None
    damping: float = 0.0
    parallel: bool = False


class Stepper:
    """Takes a filter from one row to the next. Its state may hold more than the belief."""

    def start(self, run: "Run", belief: Any) -> Any:
        return belief

    def belief(self, state: Any) -> Any:
        return state

    def step(self, state: Any, row: RowModel) -> tuple[Any, Any, UpdateResult]:
        """The next state, the prediction, and the update, whose code covers both."""
        predicted, code = predict_into(row, state)
        result = row.algorithm.update(predicted, row)
        return result.belief, predicted, result._replace(code=first_failure(code, result.code))


def predict_into(row: RowModel, belief: Any) -> tuple[Any, Code]:
    """The belief moved into this row; the dynamics never read row 0 unless `t0` was given."""

    def move() -> tuple[Any, Code]:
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

    @abc.abstractmethod
    def check(self, model: Model, belief: AbstractBelief) -> None:
        """Refuse a pairing that cannot work, and name one that can."""

    def holds(self, belief: AbstractBelief) -> bool:
        """False for a belief that is known not to be in its own form."""
        return True

    @abc.abstractmethod
    def start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Any, Code]:
        """Any belief in its own form. One that is in that form comes back unchanged."""

    @abc.abstractmethod
    def predict(self, belief: Any, row: RowModel) -> tuple[Any, Code]:
        """The belief moved into this row."""

    @abc.abstractmethod
    def update(self, belief: Any, row: RowModel) -> UpdateResult:
        """The belief given this row's readings."""

    @abc.abstractmethod
    def expect(self, belief: Any, row: RowModel) -> tuple[dict[str, tuple[Array, Array]], Code]:
        """The mean and covariance of each sensor's reading at this row."""

    def record(self, belief: Any) -> AbstractBelief:
        """What a result keeps of each row's belief."""
        return belief

    def reviewed(self, result: FilterResult, throw: bool) -> FilterResult:
        """A filter's result, after any warning that the run as a whole has earned."""
        return result

    def stepper(self) -> Stepper:
        return Stepper()

    def shortcut(self, run: "Run") -> Stepper | None:
        """A quicker stepper with the same values, if the run allows one. Derivatives never take it."""
        return None

    def filter_in_parallel(self, run: "Run") -> FilterResult:
        raise ValueError(NEEDS_COVARIANCE_FORM)

    def smooth(self, run: "Run", options: SmoothingOptions) -> SmoothResult:
        raise _no_smoother("smooth", run)

    def sample_paths(self, run: "Run", key: PRNGKeyArray, paths: int) -> Paths:
        raise _no_smoother("sample_paths", run)


NEEDS_COVARIANCE_FORM = (
    'parallel=True needs a Gaussian method with form="covariance", such as KF().'
)


def _no_smoother(verb: str, run: "Run") -> ValueError:
    return ValueError(
        f"{verb} does not support {type(run.method).__name__}. Use a Gaussian method such as UKF, "
        "or ParticleFilter."
    )
