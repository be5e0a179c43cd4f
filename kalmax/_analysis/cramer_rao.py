"""The posterior Cramer-Rao bound (Tichavsky, Muravchik and Nehorai, 1998)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.arrays import as_key, check_count
from .._base.causes import Cause
from .._base.markers import resolve
from .._base.status import Code, fail_unless, first_failure, raise_if_failed
from .._distributions.belief import lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._distributions.information import Information
from .._distributions.mixture import Mixture
from .._engine.compiled import compiled
from .._engine.row import RowModel
from .._engine.timeline import Timeline, count_rows
from .._inference.kalman_bucy import Track
from .._inference.simulate import first_state, simulate_row, simulation_run
from .._jax.trees import replaced
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.nominal import moved_from, seen_from
from .._kalman.settings import FORMS
from .._least_squares.problem import Weighting
from .._linalg import LazyCovariance, all_finite, cholesky, gram, matmul, sandwich, whitener
from .._model.model import Model, check_model, state_space
from .design import Design, scheduled

# Every path's Jacobians are held at once.
_MAX_ELEMENTS = 100_000_000
_USUAL_TRIALS = 1000


def cramer_rao(
    key: PRNGKeyArray,
    model: Model,
    *,
    trials: int = 1000,
    steps: int | None = None,
    present: Any = None,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    throw: bool = True,
) -> Track:
    """A floor under any filter's mean squared error, as the result's `cov`. See `monte_carlo`.

    Its expectations are over `trials` simulated paths, whose average is the result's `mean`. It is a
    true bound for additive Gaussian noise that reaches every element whose dynamics are nonlinear.
    Otherwise it linearises the noise, and takes the mean Jacobian where there is none.

    Past 1,000 trials, `trials` times the square of the state's size may not exceed 100 million.
    """
    check_model(model)
    unusual = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Mixture | Information))
    if model.cross_cov is not None or any(
        isinstance(node, Mixture | Information) for node in unusual
    ):
        raise ValueError(
            "cramer_rao needs a Gaussian prior and Gaussian noises, without cross_cov."
        )
    timeline = Timeline(count_rows(steps, times), times, inputs, t0, k0)
    design = Design.of(model, None, timeline, None, present=present)
    size = eqx.filter_eval_shape(lambda prior: resolve(prior).mean, model.prior).shape[0]
    name, most = f"trials, with {size} states,", max(_MAX_ELEMENTS // size**2, _USUAL_TRIALS)
    result = _bound(design, as_key(key), check_count(trials, name, most=most))
    return raise_if_failed(result, result.status, throw)


def _informed(P: Array, rows: Array) -> Array:
    """`P` after the mean information of weighted Jacobians, one for each path."""
    H = cholesky(gram(rows.reshape(-1, len(P)).T) / len(rows)).T
    ones = jnp.ones(len(P), P.dtype)
    return (
        FORMS["covariance"]
        .update(gaussian(0 * ones, P), LinearizedMeasurement(H, LazyCovariance.of(ones), 0 * ones))
        .belief.cov
    )


@compiled
def _bound(design: Design, key: PRNGKeyArray, trials: int) -> Track:
    run, status = simulation_run(design.truth, design.run.timeline, key).prepare()
    space = state_space(run.model)

    def path(index: Array, before: Array, row: RowModel, present: Any) -> tuple[Any, ...]:
        model, step = row.model, row.step
        assert row.key is not None
        x, ys, code = simulate_row(
            before,
            row._replace(key=jax.random.fold_in(row.key, index)),
        )
        _, F, Q, _ = moved_from(model.dynamics, before, step, space, row.moved)
        rows = []
        for reading in row._replace(ys=scheduled(ys, present), gaps=True).readings(x).values():
            _, H, noise = seen_from(reading.function, x)
            weigh, own = Weighting.against(noise.masked(reading.mask), reading.mask)
            rows, code = [*rows, weigh(H)], first_failure(code, own)
        return x, F, Q, jnp.concatenate(rows), code

    def body(carry: tuple[Array, Array], row: RowModel, present: Any) -> tuple[Any, Code, Gaussian]:
        xs, F, Q, rows, codes = jax.vmap(lambda i, x: path(i, x, row, present))(
            jnp.arange(trials), carry[0]
        )
        usual, Q = jnp.mean(F, axis=0), jnp.mean(Q, axis=0)
        # How the Jacobian varies among paths is information about the state before the step.
        P = _informed(carry[1], jax.vmap(matmul, (None, 0))(whitener(Q), F - usual[None]))
        P = _informed(sandwich(usual, P) + Q, rows)
        mean = space.add(xs[0], jnp.mean(jax.vmap(space.subtract, (0, None))(xs, xs[0]), axis=0))
        return (
            (xs, P),
            first_failure(jnp.max(codes), fail_unless(all_finite(P), Cause.NOT_FINITE)),
            gaussian(mean, P),
        )

    xs = jax.vmap(lambda key: first_state(replaced(run, key=key), status)[0])(
        jax.random.split(key, trials)
    )
    _, status, beliefs = run.sweep(
        body, (xs, lazy_cov(run.model.prior).matrix()), status, design.present
    )
    return Track(status, beliefs)
