"""One trial of a study: simulate, filter, and score."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._analysis.design import Design, scheduled
from .._base.spaces import AbstractSpace
from .._base.status import Status, followed_by
from .._compiler import map_rows
from .._distributions.belief import lazy_cov
from .._engine.forward import run_filter
from .._engine.results import reports_of
from .._engine.row import InnovationReport
from .._inference.simulate import run_simulation, simulation_run
from .._jax.trees import replaced
from .._linalg import diagonal, invert_lower, matmul, round_off, total
from .._model.model import by_sensor, sensors_of, state_space
from .tally import Tally

# A trial has diverged when its last NEES is this many times what it should be.
DIVERGED = 100


class SumOfSquares(NamedTuple):
    """A sum of squares that should be chi-square, as one trial gave it or tallied over many."""

    rows: Any
    degrees: Any  # of each row
    overall: Any  # the sum over rows

    @staticmethod
    def of(rows: Float[Array, " T"], degrees: Float[Array, " T"]) -> "SumOfSquares":
        return SumOfSquares(rows, degrees, jnp.sum(rows))


class Scores(NamedTuple):
    """What is tallied of each trial."""

    error: Any
    cov: Any
    drift: Any  # the mean over rows of the error in deviations
    nees: SumOfSquares
    nis: dict[str, SumOfSquares]

    def tallied(self, keep: Bool[Array, " trials"]) -> "Scores":
        rest = jax.tree.map(lambda x: Tally.of(x, keep), self._replace(error=None))
        return rest._replace(error=Tally.of(self.error, keep, outer=True))


class Outcome(NamedTuple):
    """What is kept of each trial."""

    status: Status
    nees: Float[Array, ""]
    diverged: Bool[Array, ""]


def run_trial(design: Design, key: PRNGKeyArray) -> tuple[Scores, Outcome]:
    run, model = design.run, design.run.model
    world = run_simulation(simulation_run(design.truth, run.timeline, key))
    ys = by_sensor(design.truth, world.measurements, "measurements")
    ys = jax.vmap(scheduled)({name: ys[name] for name in sensors_of(model)}, design.present)
    result = run_filter(replaced(run, ys=ys, key=None if run.key is None else key))
    states = jax.vmap(design.as_filter_state)(world.states, result.mean)
    score_row = functools.partial(_score_row, state_space(model))
    error, scaled, nees, degrees = map_rows(score_row, states, result.beliefs, name="scoring")
    nis = {
        name: SumOfSquares.of(*jax.vmap(_nis)(report))
        for name, report in reports_of(result).items()
    }
    scores = Scores(
        error, result.cov, jnp.mean(scaled, axis=0), SumOfSquares.of(nees, degrees), nis
    )
    status = followed_by(world.status, result.status)
    diverged = status.ok & (nees[-1] > DIVERGED * jnp.maximum(degrees[-1], 1))
    return scores, Outcome(status, jnp.where(status.ok, jnp.mean(nees), jnp.nan), diverged)


def _score_row(space: AbstractSpace, x: Array, belief: Any) -> tuple[Array, Array, Array, Array]:
    """The error, the error in deviations, the NEES, and the rank of the covariance."""
    error, cov = space.subtract(belief.mean, x), lazy_cov(belief)
    L, variances = cov.with_unbounded(None).lower(), cov.limit_variances()
    whitened = matmul(invert_lower(L), error)
    # An error where the filter allows none is infinitely improbable, unless round-off explains it.
    size = variances + error**2 + (x**2 if x.shape == error.shape else total(x**2))
    excluded = (diagonal(L) == 0) & ((error - matmul(L, whitened)) ** 2 > round_off(L) * size)
    nees = jnp.where(excluded.any(), jnp.inf, matmul(whitened, whitened))
    rank, proper = jnp.sum(diagonal(L) > 0, dtype=L.dtype), jnp.all(jnp.isfinite(variances))
    scaled = jnp.where(variances > 0, error / jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
    return error, scaled, jnp.where(proper, nees, 0), jnp.where(proper, rank, 0)


def _nis(report: InnovationReport) -> tuple[Array, Array]:
    present = ~jnp.isnan(report.innovation)
    proper = ~jnp.any(present & jnp.isinf(report.cov.limit_variances()))
    degrees = jnp.sum(present, dtype=report.nis.dtype)
    return jnp.where(proper, report.nis, 0), jnp.where(proper, degrees, 0)
