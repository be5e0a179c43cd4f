"""Gains other than Kalman's: a fixed one, and the consider gain of Schmidt (1966)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._distributions.belief import lazy_cov
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless
from .._model.model import Model, by_sensor, labels_of
from .._model.values import Step, matrix_at
from .._spaces.spaces import Euclidean
from .forms.base import AbstractForm, Belief, LinearizedMeasurement

Consider = tuple[int | str, ...]


def fixed_gain(
    given: Any, model: Model, belief: Belief, linear: LinearizedMeasurement
) -> Float[Array, "n m"]:
    m, n = linear.H.shape
    gains = by_sensor(model, given, "K").values()
    K = jnp.hstack([matrix_at(each, Step(), linear.H.dtype, "K", (n, None)) for each in gains])
    if K.shape[1] != m:
        raise ValueError(
            f"K must have {m} columns, one for each element of a reading; got {K.shape[1]}."
        )
    return K


def schmidt_gain(
    consider: Consider,
    model: Model,
    form: AbstractForm,
    belief: Belief,
    linear: LinearizedMeasurement,
) -> Float[Array, "n m"]:
    """The Kalman gain, but zero for the consider states."""

    def optimal_mean(residual: Array) -> Array:
        posterior = form.condition(belief, linear._replace(residual=residual)).belief
        return form.centred(posterior, Euclidean()).mean

    K = jax.jacfwd(optimal_mean)(jnp.zeros_like(linear.residual))
    return jnp.where(considered(consider, model, len(K))[:, None], 0, K)


def considered(consider: Consider, model: Model, n: int) -> Bool[np.ndarray, " n"]:
    indices = [labels_of(model).tangent_index(key, n, "consider") for key in consider]
    return np.isin(np.arange(n), indices)


def unknown_consider(consider: Consider, model: Model, belief: Belief) -> Code:
    """A failure if a consider state has a flat prior."""
    P = lazy_cov(belief)
    if P.unbounded is None:
        return 0
    unknown = jnp.isinf(P.limit_variances()) & considered(consider, model, P.size)
    return fail_unless(~unknown.any(), Cause.FLAT_CONSIDER)
