"""Covariance analysis: what a filter will claim, and what its error will be, without any data.

The truth's departure `d` from its path, and the filter's error `e`, move together:

    d+ = F_true d + w
    e+ = A (e + M d) + (K H_true - M+) d+ + K v

`A` and `K` are the slopes of the new estimate in the last one and in the readings, and `M` is that of
`truth_map`. See Gelb (1974), Applied Optimal Estimation, chapter 7.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._checks.arrays import Numbers, check_type
from .._data.stamps import Time
from .._data.times import TimesLike
from .._distributions.belief import lazy_cov, with_mean
from .._distributions.information import may_be_flat
from .._engine.compiled import compiled
from .._engine.results import AbstractTrack, labelled
from .._engine.row import RowModel
from .._engine.timeline import Timeline, count_rows
from .._failures.status import Code, first_failure, followed_by, raise_if_failed
from .._jax.trees import replaced
from .._kalman.method import AbstractGaussianMethod
from .._kalman.nominal import all_sensors, moved_from, seen_from
from .._linalg import matmul, sandwich, symmetrise
from .._model.model import (
    NEEDS_READINGS,
    Model,
    as_given,
    has_gates,
    refuse_adaptive_noise,
    require_model,
    sensors_of,
    state_space,
)
from .._model.values import Inputs
from .._spaces.spaces import shifted
from .design import Design, with_gaps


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
    truth_map: Callable[[Array], Numbers] | None = None,
    present: Numbers | Mapping[str, Numbers] | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> CovarianceAnalysis:
    """Work out what `monte_carlo` would find with endless trials.

    It is exact for linear models, and otherwise first order about the truth's path without noise.
    It leaves gates out, and warns if the model has any.

    Args:
        model: The filter's model.
        method: A Gaussian method; by default as in `filter`.
        steps: The number of rows; `times` may stand in for it.
        truth_model: What the world does, if it is not `model`. Its prior may not be flat.
        truth_map: As in `monte_carlo`.
        present: As in `monte_carlo`.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        key: For a random method.
        throw: As in `filter`.

    Returns:
        For each row, the `cov` that the filter claims, and its true `error_cov` and `bias`.

    Examples:
        A filter that takes its sensor to be four times as good as it is:

        >>> import kalmax as kx
        >>> def walk(r):
        ...     return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, r))
        >>> analysis = kx.covariance_analysis(walk(1), steps=1, truth_model=walk(4))
        >>> print(analysis.cov[0].round(2), analysis.error_cov[0].round(2))
        [[0.5]] [[1.25]]

    References:
        Gelb, editor (1974). Applied Optimal Estimation. MIT Press.
    """
    expected = "a Gaussian method; for others use monte_carlo"
    check_type(method, AbstractGaussianMethod | None, "method", expected)
    timeline = Timeline(count_rows(steps, times, inputs), times, inputs, t0, k0)
    require_model(model)
    refuse_adaptive_noise(model, "covariance_analysis", NEEDS_READINGS)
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
    space, true_space = state_space(run.model), state_space(world.model)
    prior = lazy_cov(world.model.prior)
    n, true_n = lazy_cov(belief).size, prior.size
    identity = jnp.eye(true_n, dtype=run.dtype)

    def mapping(x: Array) -> tuple[Array, Array]:
        """The true state as the filter's, and the Jacobian of that."""
        value = design.as_filter_state(x, belief.mean)

        def change(d: Array) -> Array:
            return space.subtract(design.as_filter_state(shifted(true_space, x, d), value), value)

        return value, jax.jacfwd(change)(jnp.zeros(true_n, run.dtype))

    def body(carry: tuple[Any, Array, Array], row: RowModel, extra: Any) -> tuple[Any, Code, Any]:
        """`joint` is the covariance of the truth's departure from its path, and of the filter's error."""
        (belief, before, joint), (columns, present) = carry, extra

        # 1. The truth's step and readings, without noise.
        truth, step = world.at(row.index, columns), row.step
        x, F_true, Q, code = moved_from(truth.model.dynamics, before, step, true_space, row.moved)
        function, C = all_sensors(truth.model, x, step)
        y, H_true, R = seen_from(function, x)
        sensors = truth.sensors(x)
        ends = np.cumsum([each.size for each in sensors.values()])[:-1]

        # 2. The filter's step, and its slopes in the prediction and in the readings.
        predicted, (_, F, _), own_code = row.algorithm.moved(belief, row)

        def updated(shift: Array, noise: Array) -> tuple[Array, Any]:
            parts = jnp.split(shifted(function.target, y, noise), ends)
            ys = dict(zip(sensors, parts, strict=True))
            moved = with_mean(predicted, shifted(space, predicted.mean, shift))
            outcome = row.algorithm.update(moved, row._replace(ys=with_gaps(ys, present)))
            return outcome.belief.mean, outcome

        zeros = jnp.zeros(n, run.dtype), jnp.zeros_like(H_true[:, 0])
        (kept, K), outcome = jax.jacfwd(updated, (0, 1), has_aux=True)(*zeros)
        belief, mean = outcome.belief, outcome.belief.mean
        to_tangent = jax.jacfwd(space.subtract)(mean, mean)
        A, K = matmul(matmul(to_tangent, kept), F), matmul(to_tangent, K)

        # 3. The joint covariance.
        target, M = mapping(x)
        seen, no_cross = matmul(K, H_true) - M, jnp.zeros_like(H_true.T)
        coupling = matmul(A, mapping(before)[1]) + matmul(seen, F_true)
        onward = jnp.block([[F_true, jnp.zeros_like(M.T)], [coupling, A]])
        entering = jnp.block([[identity, no_cross], [seen, K]])
        C = no_cross if C is None else jnp.where(row.moved, C, 0)
        noise = jnp.block([[Q, C], [C.T, R.matrix()]])
        joint = symmetrise(sandwich(onward, joint) + sandwich(entering, noise))
        error = joint[true_n:, true_n:], space.subtract(mean, target)
        code = first_failure(code, function.code, own_code, outcome.code)
        return (belief, x, joint), code, (belief, lazy_cov(predicted).limit(), K, *error)

    x = world.model.prior.mean
    joint = sandwich(jnp.concatenate([identity, -mapping(x)[1]]), prior.matrix())
    _, status, rows = run.sweep(
        body,
        (belief, x, joint),
        status,
        (world.columns(), design.present),
        name="covariance analysis",
    )
    beliefs, predicted, gain, error_cov, bias = rows
    if prior.unbounded is not None:
        # The truth may start anywhere, so what is not yet seen may be too.
        error_cov = jnp.where(jnp.isinf(beliefs.cov), beliefs.cov, error_cov)
    return labelled(
        CovarianceAnalysis(status, beliefs, predicted, gain, error_cov, bias), run.model
    )
