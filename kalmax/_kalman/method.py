"""What every Gaussian method takes."""

import abc
from collections.abc import Iterable

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._checks.arrays import as_count, as_setting, check_count
from .._engine.passes import AbstractSmoothingMethod, SmoothingOptions
from .._engine.results import FilterResult, Paths, SmoothResult
from .._engine.run import Run
from .._jax.trees import replaced
from .algorithm import KalmanAlgorithm
from .forms import FORMS
from .parallel import run_parallel_filter
from .rules.base import AbstractRule
from .smoother import run_path_sampler, run_smoother
from .steady_gain import SteadyGain

MAX_ITERATIONS = 100_000


def check_damping(damping: float) -> None:
    if not 0 <= damping < 1:
        raise ValueError(f"damping must be at least 0 and less than 1; got {damping}.")


def _as_elements(given: Iterable[int | str] | int | str) -> tuple[int | str, ...]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    return tuple(
        str(x) if isinstance(x, str) else check_count(x, "An index in consider", least=0)
        for x in listed
    )


class AbstractGaussianMethod(AbstractSmoothingMethod):
    """A method whose belief is one Gaussian: a rule, which its class picks, times a form.

    These are the keywords that every such method takes. They are compiled in: a new value compiles anew.
    For a rule of your own, see `SigmaPointFilter`.

    Attributes:
        form: How uncertainty is stored. `"covariance"` keeps `P`, with Joseph's update: the default,
            and quick at small sizes. `"sequential"` takes one element at a time, as every form
            does for a long reading whose `noise` is a diagonal or one variance.
            `"sqrt"` keeps a triangular factor, for float32 or scales that differ widely.
            `"potter"` (a square factor) and `"ud"` (Bierman and Thornton's) are as robust.
            `"information"` can start from a flat prior, and such a prior picks it, whatever is given.
        iterations: Passes of each update, up to 100,000. Each pass after the first linearises about
            the newest posterior and conditions the same prediction again: the iterated EKF, or
            posterior linearisation with any other rule.
        damping: The fraction of each move of that linearisation point to hold back, from 0 up to 1. Use
            it if the passes oscillate.
        fading: A factor of 1 or more that forgets old data: `P' = fading^2 F P F' + Q`.
        consider: The states whose uncertainty counts, but which readings never change (Schmidt's
            filter): their names, or their indices in the covariance.
    """

    form: str = eqx.field(default="covariance", static=True, kw_only=True)
    iterations: int = eqx.field(
        default=1, static=True, kw_only=True, converter=as_count("iterations", most=MAX_ITERATIONS)
    )
    damping: float = eqx.field(default=0.0, static=True, kw_only=True, converter=as_setting)
    fading: float = eqx.field(default=1.0, static=True, kw_only=True, converter=as_setting)
    consider: tuple[int | str, ...] = eqx.field(
        default=(), static=True, kw_only=True, converter=_as_elements
    )
    _linear_only = False

    def __check_init__(self) -> None:
        if self.form not in FORMS:
            raise ValueError(f"form must be one of {list(FORMS)}; got {self.form!r}.")
        check_damping(self.damping)
        if self.fading < 1:
            raise ValueError(f"fading must be at least 1; got {self.fading}.")

    @property
    @abc.abstractmethod
    def _rule(self) -> AbstractRule: ...

    def _algorithm(self) -> KalmanAlgorithm:
        name, form = type(self).__name__, FORMS[self.form]
        options = self.iterations, self.damping, self.fading, self.consider
        return KalmanAlgorithm(name, self._rule, form, *options, linear_only=self._linear_only)

    def _for_flat_prior(self) -> "AbstractGaussianMethod":
        return replaced(self, form="information")

    def _shortcut(self, run: Run) -> SteadyGain | None:
        return SteadyGain.of(run)

    def _filter_in_parallel(self, run: Run) -> FilterResult:
        return run_parallel_filter(run)

    def _smooth(self, run: Run, options: SmoothingOptions) -> SmoothResult:
        return run_smoother(run, options)

    def _sample_paths(self, run: Run, key: PRNGKeyArray, paths: int) -> Paths:
        return run_path_sampler(run, key, paths)


def kalman_of(method: AbstractGaussianMethod) -> KalmanAlgorithm:
    return type(method)._algorithm(method)  # Equinox takes long to bind a method.
