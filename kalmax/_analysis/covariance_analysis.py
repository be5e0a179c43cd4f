"""Covariance analysis: what a filter will claim, and what its error will be, without any data."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import check_type
from .._base.spaces import shifted
from .._base.status import Code, first_failure, followed_by, raise_if_failed
from .._distributions.belief import lazy_cov, with_mean
from .._distributions.information import may_be_flat
from .._engine.compiled import compiled
from .._engine.results import AbstractTrack
from .._engine.row import RowModel
from .._engine.timeline import Timeline, count_rows
from .._jax.trees import replaced
from .._kalman.method import AbstractGaussianMethod
from .._kalman.nominal import all_sensors, moved_from, seen_from
from .._kalman.step import predict_if_moved
from .._linalg import matmul, sandwich, symmetrise
from .._model.model import (
    Model,
    as_given,
    check_model,
    has_gates,
    sensor_functions,
    sensors_of,
    state_space,
)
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
    if has_gates(model):
        warnings.warn(
            "covariance_analysis takes every reading to pass its gate. A gate that rejects good "
            "readings can make the errors far larger; kalmax.monte_carlo allows for that.",
            stacklevel=2,
        )
        sensors = {name: replaced(sensor, gate=None) for name, sensor in sensors_of(model).items()}
        model = replaced(model, sensor=as_given(model, sensors))
    design = Design.of(model, method, timeline, key, truth_model, truth_map, present)
    if truth_model is not None and may_be_flat(truth_model.prior):
        raise ValueError("truth_model needs a Gaussian prior, which says where the truth starts.")
    result = _analyse(design)
    return raise_if_failed(result, result.status, throw)


@compiled
def _analyse(design: Design) -> CovarianceAnalysis:
    run, status = design.run.prepare()
    world, world_status = design.truth_run().prepare()
    belief, status = run.start(followed_by(status, world_status))
    space, truth_space, prior = (
        state_space(run.model),
        state_space(world.model),
        lazy_cov(world.model.prior),
    )
    zero, truth_zero = (jnp.zeros(size, run.dtype) for size in (lazy_cov(belief).size, prior.size))

    def mapping(x: Array) -> tuple[Array, Array]:
        """The true state as the filter's, and the Jacobian of that."""
        value = design.as_filter_state(x, belief.mean)
        return value, jax.jacfwd(
            lambda d: space.subtract(
                design.as_filter_state(shifted(truth_space, x, d), value), value
            )
        )(truth_zero)

    def body(carry: tuple[Any, Array, Array], row: RowModel, extra: Any) -> tuple[Any, Code, Any]:
        """`joint` is the covariance of the truth's departure from its path, and of the filter's error."""
        (belief, before, joint), truth, step = (
            carry,
            world.at(row.index, extra[0]).model,
            row.step,
        )
        x, F_true, Q, code = moved_from(truth.dynamics, before, step, truth_space, row.moved)
        function, C = all_sensors(truth, x, step)
        y, H_true, R = seen_from(function, x)
        ends = np.cumsum([each.size for each in sensor_functions(truth, step, x).values()])[:-1]
        predicted, (_, F, _), own_code = predict_if_moved(row.algorithm, belief, row)

        def updated(shift: Array, noise: Array) -> tuple[Array, Any]:
            ys = dict(
                zip(
                    sensors_of(truth),
                    jnp.split(shifted(function.target, y, noise), ends),
                    strict=True,
                )
            )
            moved = with_mean(predicted, shifted(space, predicted.mean, shift))
            outcome = row.algorithm.update(moved, row._replace(ys=scheduled(ys, extra[1])))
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
        C = jnp.zeros_like(H_true.T) if C is None else jnp.where(row.moved, C, 0)
        joint = symmetrise(
            sandwich(onward, joint) + sandwich(entering, jnp.block([[Q, C], [C.T, R.matrix()]]))
        )
        error = joint[len(Q) :, len(Q) :], space.subtract(mean, target)
        code = first_failure(code, function.code, own_code, outcome.code)
        return (
            (outcome.belief, x, joint),
            code,
            (outcome.belief, lazy_cov(predicted).limit(), K, *error),
        )

    x = world.model.prior.mean
    start = jnp.concatenate([jnp.eye(prior.size, dtype=run.dtype), -mapping(x)[1]])
    carry = belief, x, sandwich(start, prior.matrix())
    _, status, (beliefs, predicted, gain, error_cov, bias) = run.sweep(
        body, carry, status, (world.columns(), design.present)
    )
    if (
        prior.unbounded is not None
    ):  # The truth may start anywhere, so what is not yet seen may be too.
        error_cov = jnp.where(jnp.isinf(beliefs.cov), beliefs.cov, error_cov)
    return CovarianceAnalysis(status, beliefs, predicted, gain, error_cov, bias)
