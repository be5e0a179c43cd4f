"""One trial of a study: simulate, filter, and score."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._analysis.design import Design, with_gaps
from .._analysis.score import is_excluded, normalised_square
from .._compiler import map_rows
from .._distributions.belief import AbstractBelief, lazy_cov
from .._engine.forward import run_filter
from .._engine.results import reports_of
from .._engine.row import InnovationReport
from .._failures.status import Status, followed_by
from .._inference.simulate import run_simulation, simulation_run
from .._jax.trees import replaced
from .._model.model import by_sensor, sensors_of, state_space
from .._spaces.spaces import AbstractSpace
from .tally import Tally

# A trial has diverged when its last NEES is this many times what it should be.
DIVERGED = 100


class SumOfSquares(NamedTuple):
    """A sum of squares that should be chi-square, as one trial gave it or tallied over many."""

    rows: Any
    degrees: Any  # of each row
    overall: Any  # the sum over rows

    @staticmethod
    def of(rows: Float[Array, "T *n"], degrees: Float[Array, "T *n"]) -> "SumOfSquares":
        return SumOfSquares(rows, degrees, jnp.sum(rows, axis=0))


class Scores(NamedTuple):
    """What is tallied of each trial."""

    error: Any
    cov: Any
    drift: Any  # the mean over rows of the error in deviations
    nees: SumOfSquares
    nis: dict[str, SumOfSquares]
    states: SumOfSquares | None  # each element's own NEES; None in a file from before it was kept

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
    ys = jax.vmap(with_gaps)({name: ys[name] for name in sensors_of(model)}, design.present)
    result = run_filter(replaced(run, ys=ys, key=None if run.key is None else key))
    states = jax.vmap(design.as_filter_state)(world.states, result.mean)
    score_row = functools.partial(_score_row, state_space(model))
    error, scaled, whole, each = map_rows(score_row, states, result.beliefs, name="scoring")
    nees, degrees = whole
    nis = {
        name: SumOfSquares.of(*jax.vmap(_nis)(report))
        for name, report in reports_of(result).items()
    }
    drift = jnp.mean(scaled, axis=0)
    scores = Scores(error, result.cov, drift, SumOfSquares.of(*whole), nis, SumOfSquares.of(*each))
    status = followed_by(world.status, result.status)
    diverged = status.ok & (nees[-1] > DIVERGED * jnp.maximum(degrees[-1], 1))
    return scores, Outcome(status, jnp.where(status.ok, jnp.mean(nees), jnp.nan), diverged)


def _score_row(
    space: AbstractSpace, x: Array, belief: AbstractBelief
) -> tuple[Array, Array, Any, Any]:
    """The error; that in deviations; and the NEES with its degrees, of the state and of each element."""
    error, cov = space.subtract(belief.mean, x), lazy_cov(belief)
    nees, pivots = normalised_square(error, cov.with_unbounded(None), x)
    variances = cov.limit_variances()
    rank, proper = jnp.sum(pivots, dtype=nees.dtype), jnp.all(jnp.isfinite(variances))
    scaled = jnp.where(variances > 0, error / jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
    excluded = (variances == 0) & is_excluded(error, error**2, x)
    counts = excluded | ((variances > 0) & jnp.isfinite(variances))
    each = jnp.where(excluded, jnp.inf, scaled**2), counts.astype(nees.dtype)
    return error, scaled, (jnp.where(proper, nees, 0), jnp.where(proper, rank, 0)), each


def _nis(report: InnovationReport) -> tuple[Array, Array]:
    present = ~jnp.isnan(report.innovation)
    proper = ~jnp.any(present & jnp.isinf(report.cov.limit_variances()))
    degrees = jnp.sum(present, dtype=report.nis.dtype)
    return jnp.where(proper, report.nis, 0), jnp.where(proper, degrees, 0)
