"""Gains other than Kalman's: a fixed one, and the consider gain of Schmidt (1966)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._distributions.belief import lazy_cov
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless
from .._model.model import Model, by_sensor, labels_of
from .._model.values import Step, matrix_at
from .._spaces.spaces import Euclidean
from .forms.base import LinearizedMeasurement
from .settings import KalmanSettings


def suboptimal_gain(
    kalman: KalmanSettings, belief: Any, linear: LinearizedMeasurement, row: RowModel
) -> Float[Array, "n m"]:
    (m, n), dtype = linear.H.shape, linear.H.dtype
    if kalman.fixed_gain is not None:
        gains = by_sensor(row.model, kalman.fixed_gain, "K").values()
        K = jnp.concatenate([matrix_at(each, Step(), dtype, "K", (n, None)) for each in gains], 1)
        if K.shape[1] != m:
            raise ValueError(
                f"K must have {m} columns, one for each element of a reading; got {K.shape[1]}."
            )
        return K

    def optimal_mean(residual: Array) -> Array:
        posterior = kalman.form.condition(belief, linear._replace(residual=residual)).belief
        return kalman.form.centred(posterior, Euclidean()).mean

    # Schmidt's is the Kalman gain, but zero for the consider states.
    K = jax.jacfwd(optimal_mean)(jnp.zeros_like(linear.residual))
    return jnp.where(considered(kalman, row.model, n)[:, None], 0, K)


def considered(kalman: KalmanSettings, model: Model, n: int) -> Bool[np.ndarray, " n"]:
    indices = [labels_of(model).tangent_index(key, n, "consider") for key in kalman.consider]
    return np.isin(np.arange(n), indices)


def unknown_consider(kalman: KalmanSettings, model: Model, belief: Any) -> Code:
    """A failure if a consider state has a flat prior."""
    if not kalman.consider or (P := lazy_cov(belief)).unbounded is None:
        return 0
    unknown = jnp.isinf(P.limit_variances()) & considered(kalman, model, P.size)
    return fail_unless(~unknown.any(), Cause.FLAT_CONSIDER)
