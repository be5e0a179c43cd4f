"""The posterior Cramer-Rao bound (Tichavsky, Muravchik and Nehorai, 1998)."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._checks.arrays import Numbers, as_key, check_count
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._distributions.mixture import Mixture
from .._engine.compiled import compiled
from .._engine.results import labelled
from .._engine.row import RowModel
from .._engine.timeline import Timeline, count_rows
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, raise_if_failed
from .._inference.kalman_bucy import Track
from .._inference.simulate import first_state, prepared_to_draw, simulate_row, simulation_run
from .._jax.trees import replaced, take
from .._kalman.forms import FORMS
from .._kalman.forms.base import LinearizedMeasurement
from .._kalman.nominal import moved_from, seen_from
from .._least_squares.problem import Weighting
from .._linalg import LazyCovariance, all_finite, cholesky, gram, matmul, sandwich, whitener
from .._markers.markers import resolve
from .._model.joint import JointReading, independent_groups, is_tied_to_process
from .._model.model import (
    Model,
    require_model,
    state_space,
)
from .._model.values import Inputs
from .design import Design, with_gaps

# Every path's Jacobians are held at once.
_MAX_ELEMENTS = 100_000_000
_USUAL_TRIALS = 1000


def cramer_rao(
    key: PRNGKeyArray,
    model: Model,
    *,
    trials: int = 1000,
    steps: int | None = None,
    present: Numbers | Mapping[str, Numbers] | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    throw: bool = True,
) -> Track:
    """The posterior Cramer-Rao bound: a floor under any filter's mean squared error.

    It is a true bound for additive noise, if the process noise reaches every element whose dynamics are
    nonlinear. Otherwise it linearises the noise, and takes the mean Jacobian where there is none.

    Args:
        key: For the simulated paths.
        model: A model without a `Mixture`. Its prior must not be flat, since the paths start from it.
        trials: The number of paths that the expectations are over. Past 1,000, `trials` times the
            square of the state's size may not exceed 100 million.
        steps: The number of rows; `times` may stand in for it.
        present: As in `monte_carlo`.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        throw: As in `filter`.

    Returns:
        A track whose `cov` is the bound at each row, and whose `mean` is the average of the paths.

    Examples:
        On a linear model, the bound is the Kalman filter's covariance:

        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> bound = kx.cramer_rao(jax.random.key(0), model, trials=4, steps=2)
        >>> [round(float(variance), 2) for variance in bound.cov[:, 0, 0]]
        [0.5, 0.6]

    References:
        Tichavsky, Muravchik and Nehorai (1998). Posterior Cramer-Rao bounds for discrete-time
        nonlinear filtering. IEEE Transactions on Signal Processing.
    """
    require_model(model)
    nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Mixture))
    if any(isinstance(node, Mixture) for node in nodes):
        raise ValueError(
            "cramer_rao needs a Gaussian prior, and takes no Mixture as a noise: a mixture's Fisher "
            "information has no closed form."
        )
    timeline = Timeline(count_rows(steps, times, inputs), times, inputs, t0, k0)
    design = Design.of(model, None, timeline, None, present=present)
    size = eqx.filter_eval_shape(lambda prior: resolve(prior).mean, model.prior).shape[0]
    name, most = f"trials, with {size} states,", max(_MAX_ELEMENTS // size**2, _USUAL_TRIALS)
    result = _bound(design, as_key(key), check_count(trials, name, most=most))
    return raise_if_failed(result, result.status, throw)


def _informed(P: Array, rows: Array) -> Array:
    """`P` after the mean information of weighted Jacobians, one for each path."""
    H = cholesky(gram(rows.reshape(-1, len(P)).T) / len(rows)).T
    ones = jnp.ones(len(P), P.dtype)
    reading = LinearizedMeasurement(H, LazyCovariance.of(ones), 0 * ones)
    return FORMS["covariance"].update(gaussian(0 * ones, P), reading).belief.cov


def _weighted_slopes(
    joint: JointReading, x: Array, Q: Float[Array, "n n"]
) -> tuple[Float[Array, "m n"], Float[Array, "m n"], Code]:
    """The slopes of readings in the state and in the process noise, against the rest of their noise."""
    _, H, noise = seen_from(joint.function, x)
    noise += joint.scales()
    G = jnp.zeros_like(H)
    if joint.cross_cov is not None:
        # The noise is `G w`, for the process noise `w`, and an independent rest.
        W = whitener(Q)
        explained = matmul(W, joint.cross_cov).T
        G = matmul(explained, W)
        noise = noise.minus(explained)
    weigh, code = Weighting.against(noise.masked(joint.mask), joint.mask)
    for reading in joint.readings.values():
        if reading.adapts:  # Such a noise is tied to no other, so it is alone in its group.
            H *= jnp.sqrt(reading.law.information(jnp.sum(reading.mask, dtype=H.dtype)))
    return weigh(H), weigh(G), first_failure(joint.code, code)


@compiled
def _bound(design: Design, key: PRNGKeyArray, trials: int) -> Track:
    run, status = prepared_to_draw(simulation_run(design.truth, design.run.timeline, key))
    space = state_space(run.model)

    def path(index: Array, before: Array, row: RowModel, present: Any) -> tuple[Any, ...]:
        assert row.key is not None
        x, ys, code = simulate_row(before, row._replace(key=jax.random.fold_in(row.key, index)))
        _, F, Q, _ = moved_from(row.model.dynamics, before, row.step, space, row.moved)
        readings = row._replace(ys=with_gaps(ys, present), gaps=True).readings(x)
        groups = [{name: readings[name] for name in each} for each in independent_groups(row.model)]
        H, G, codes = zip(*(_weighted_slopes(row.joint(g, x), x, Q) for g in groups), strict=True)
        return x, F, Q, jnp.concatenate(H), jnp.concatenate(G), first_failure(code, *codes)

    def body(carry: tuple[Array, Array], row: RowModel, present: Any) -> tuple[Any, Code, Gaussian]:
        paths = jax.vmap(lambda index, before: path(index, before, row, present))
        xs, F, Q, H, G, codes = paths(jnp.arange(trials), carry[0])
        usual = jnp.mean(F, axis=0)
        spread = F - usual[None]
        Q = jnp.mean(Q, axis=0)
        # How the Jacobian varies among paths is information about the state before the step.
        P = _informed(carry[1], jax.vmap(matmul, (None, 0))(whitener(Q), spread))
        if is_tied_to_process(row.model):
            # The readings tell of the noise too, so the unknowns are that state and the way from
            # `usual` times it to the next.
            before = jax.vmap(matmul, (0, None))(H, usual) - jax.vmap(matmul)(G, spread)
            both = _informed(block_diag(P, Q), jnp.concatenate([before, H + G], axis=2))
            P = sandwich(jnp.hstack([usual, jnp.eye(len(P), dtype=P.dtype)]), both)
        else:
            P = _informed(sandwich(usual, P) + Q, H)
        mean = space.add(xs[0], jnp.mean(jax.vmap(space.subtract, (0, None))(xs, xs[0]), axis=0))
        code = first_failure(jnp.max(codes), fail_unless(all_finite(P), Cause.NOT_FINITE))
        return (xs, P), code, gaussian(mean, P)

    draw = jax.vmap(lambda key: first_state(replaced(run, key=key), status))
    xs, statuses = draw(jax.random.split(key, trials))
    start = xs, lazy_cov(run.model.prior).matrix()
    status = take(statuses, 0)
    _, status, beliefs = run.sweep(body, start, status, design.present, name="Cramer-Rao bound")
    return labelled(Track(status, beliefs), run.model)
