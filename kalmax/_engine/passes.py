"""What some methods can do with a whole run, beyond filtering it row by row."""

import abc
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .method import AbstractAlgorithm, AbstractMethod
from .results import FilterResult, Paths, SmoothResult
from .run import Run

NEEDS_COVARIANCE_FORM = (
    'parallel=True needs a Gaussian method with form="covariance", such as KF().'
)


class SmoothingOptions(NamedTuple):
    """The keywords of `smooth`, checked."""

    iterations: int = 1
    lag: int | None = None
    damping: float = 0.0
    parallel: bool = False


class AbstractSmoothingMethod(AbstractMethod):
    """A method that has a backward pass. Only this module calls its hooks."""

    @abc.abstractmethod
    def _smooth(self, run: Run, options: SmoothingOptions) -> SmoothResult: ...

    @abc.abstractmethod
    def _sample_paths(self, run: Run, key: PRNGKeyArray, paths: int) -> Paths: ...

    def _filter_in_parallel(self, run: Run) -> FilterResult:
        raise ValueError(NEEDS_COVARIANCE_FORM)

    def _shortcut(self, run: Run) -> AbstractAlgorithm | None:
        return None


def smoothed(run: Run, options: SmoothingOptions) -> SmoothResult:
    return _smoothing(run, "smooth")._smooth(run, options)


def sampled_paths(run: Run, key: PRNGKeyArray, paths: int) -> Paths:
    return _smoothing(run, "sample_paths")._sample_paths(run, key, paths)


def filtered_in_parallel(run: Run) -> FilterResult:
    if not isinstance(run.method, AbstractSmoothingMethod):
        raise ValueError(NEEDS_COVARIANCE_FORM)
    return run.method._filter_in_parallel(run)


def shortcut_of(run: Run) -> AbstractAlgorithm | None:
    """A quicker algorithm with the same values, if the run allows one. Derivatives never take it."""
    return run.method._shortcut(run) if isinstance(run.method, AbstractSmoothingMethod) else None


def _smoothing(run: Run, verb: str) -> AbstractSmoothingMethod:
    if not isinstance(run.method, AbstractSmoothingMethod):
        raise ValueError(
            f"{verb} does not support {type(run.method).__name__}. Use a Gaussian method such as "
            "UKF, or ParticleFilter."
        )
    return run.method
