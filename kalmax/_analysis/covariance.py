"""Covariance analysis: what a filter will claim, and what its error will be, without any data."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._drivers.results import AbstractTrack
from .._drivers.run import Here
from .._drivers.timeline import Timeline, count_rows
from .._linalg import matmul, sandwich, symmetrise
from .._methods.gaussian import AbstractGaussianMethod
from .._methods.nominal import all_sensors, moved_from, seen_from
from .._model.arrays import check_type
from .._model.compiled import compiled
from .._model.information import may_be_flat
from .._model.model import Model, check_model
from .._model.spaces import shifted
from .._model.status import Code, checked, first_of
from .._model.trees import replaced, when
from .design import Design, scheduled


class CovarianceAnalysis(AbstractTrack):
    """A filter's claims and its true errors at each row. `cov` and `std` are what it claims.

    Attributes:
        beliefs: The filter's beliefs, given readings without noise.
        predicted_cov: What it claims before each row's readings.
        gain: How its estimate moves with each element of the readings, sensors in name order.
        error_cov: The covariance of its true error.
        bias: The mean of that error: the estimate less the truth.
    """

    predicted_cov: Float[Array, "*batch T n n"]
    gain: Float[Array, "*batch T n m"]
    error_cov: Float[Array, "*batch T n n"]
    bias: Float[Array, "*batch T n"]


def covariance_analysis(
    model: Model,
    method: AbstractGaussianMethod | None = None,
    *,
    steps: int | None = None,
    truth_model: Model | None = None,
    truth_map: Callable[[Array], Array] | None = None,
    present: Any = None,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: Any = None,
    throw: bool = True,
) -> CovarianceAnalysis:
    """Work out what `monte_carlo`, whose arguments these are, would find with endless trials.

    It is exact for linear models, and otherwise first order about the truth's path without noise.
    It leaves gates out, and warns if the model has any.
    """
    check_type(
        method,
        AbstractGaussianMethod | None,
        "method",
        "a Gaussian method; for others use monte_carlo",
    )
    timeline = Timeline(count_rows(steps, times), times, inputs, t0, k0)
    check_model(model)
    if model._gated:
        warnings.warn(
            "covariance_analysis takes every reading to pass its gate. A gate that rejects good "
            "readings can make the errors far larger; kalmax.monte_carlo allows for that.",
            stacklevel=2,
        )
        sensors = {name: replaced(sensor, gate=None) for name, sensor in model._sensors.items()}
        model = replaced(model, sensor=model._as_given(sensors))
    design = Design.of(model, method, timeline, key, truth_model, truth_map, present)
    if truth_model is not None and may_be_flat(truth_model.prior):
        raise ValueError("truth_model needs a Gaussian prior, which says where the truth starts.")
    result = _analyse(design)
    return checked(result, result.status, throw)


@compiled
def _analyse(design: Design) -> CovarianceAnalysis:
    run, status = design.run.prepare()
    world, world_status = design.truth_run().prepare()
    belief, status = run.start(status._then(world_status.code, world_status.row))
    space, truth_space, prior = run.model._space, world.model._space, world.model.prior._spread()
    zero, truth_zero = (jnp.zeros(size, run.dtype) for size in (belief._spread().size, prior.size))

    def mapping(x: Array) -> tuple[Array, Array]:
        """The true state as the filter's, and the Jacobian of that."""
        value = design.as_filter_state(x, belief.mean)
        return value, jax.jacfwd(
            lambda d: space.subtract(
                design.as_filter_state(shifted(truth_space, x, d), value), value
            )
        )(truth_zero)

    def body(carry: tuple[Any, Array, Array], here: Here, extra: Any) -> tuple[Any, Code, Any]:
        """`joint` is the covariance of the truth's departure from its path, and of the filter's error."""
        (belief, before, joint), truth, step = (
            carry,
            world.at(here.index, extra[0]).model,
            here.row.step,
        )
        x, F_true, Q, code = moved_from(truth.dynamics, before, step, truth_space, here.row.moved)
        channel, C = all_sensors(truth, x, step)
        y, H_true, R = seen_from(channel, x)
        ends = np.cumsum([each.size for each in truth._channels(step, x).values()])[:-1]
        predicted, F, own_code = when(
            here.row.moved,
            lambda: _advance(here, belief),
            lambda _: (belief, jnp.eye(len(zero), dtype=run.dtype), jnp.zeros((), jnp.int32)),
        )

        def updated(shift: Array, noise: Array) -> tuple[Array, Any]:
            ys = dict(
                zip(truth._sensors, jnp.split(shifted(channel.target, y, noise), ends), strict=True)
            )
            moved = predicted._moved(shifted(space, predicted.mean, shift))
            outcome = here.method._update(here.model, moved, scheduled(ys, extra[1]), here.row)
            return outcome.belief.mean, outcome

        (kept, K), outcome = jax.jacfwd(updated, (0, 1), has_aux=True)(
            zero, jnp.zeros_like(H_true[:, 0])
        )
        mean = outcome.belief.mean
        to_tangent = jax.jacfwd(space.subtract)(mean, mean)
        A, K, (target, M) = matmul(matmul(to_tangent, kept), F), matmul(to_tangent, K), mapping(x)
        seen = matmul(K, H_true) - M
        onward = jnp.block(
            [
                [F_true, jnp.zeros_like(M.T)],
                [matmul(A, mapping(before)[1]) + matmul(seen, F_true), A],
            ]
        )
        entering = jnp.block(
            [[jnp.eye(len(Q), dtype=run.dtype), jnp.zeros_like(H_true.T)], [seen, K]]
        )
        C = jnp.zeros_like(H_true.T) if C is None else jnp.where(here.row.moved, C, 0)
        joint = symmetrise(
            sandwich(onward, joint) + sandwich(entering, jnp.block([[Q, C], [C.T, R.cov()]]))
        )
        error = joint[len(Q) :, len(Q) :], space.subtract(mean, target)
        code = first_of(code, channel.code, own_code, outcome.code)
        return (
            (outcome.belief, x, joint),
            code,
            (outcome.belief, predicted._spread().limit(), K, *error),
        )

    x = world.model.prior.mean
    start = jnp.concatenate([jnp.eye(prior.size, dtype=run.dtype), -mapping(x)[1]])
    carry = belief, x, sandwich(start, prior.cov())
    _, status, (beliefs, predicted, gain, error_cov, bias) = run.sweep(
        body, carry, status, (world.columns(), design.present)
    )
    if (
        prior.unbounded is not None
    ):  # The truth may start anywhere, so what is not yet seen may be too.
        error_cov = jnp.where(jnp.isinf(beliefs.cov), beliefs.cov, error_cov)
    return CovarianceAnalysis(status, beliefs, predicted, gain, error_cov, bias)


def _advance(here: Here, belief: Any) -> tuple[Any, Array, Array]:
    predicted, move, code = here.method._advance(here.model, belief, here.row)
    return predicted, move.slope, jnp.asarray(code, jnp.int32)
