"""Checks on what the least-squares verbs are given."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .._checks.arrays import as_numbers, check_covariances, check_type
from .._distributions.gaussian import Gaussian
from .._distributions.information import Information
from .._engine.timeline import check_readings
from .._jax.trees import is_traced
from .._markers.markers import is_marker, resolve
from .._model.values import without_infinite


def as_observations(y: Any, ndims: tuple[int, ...] = (1,)) -> Array:
    y = as_numbers(y, "y")
    if y.ndim not in ndims or not y.size:
        raise ValueError(f"y must have one reading for each row; got shape {y.shape}.")
    check_readings(y.reshape(len(y), -1), None, "y", True)
    return y


def check_prior(prior: Any) -> None:
    check_type(prior, Gaussian | Information | None, "prior", "a Gaussian, an Information or None")


def as_weighting(value: Any, name: str, y: Any) -> Any:
    """A scalar, a diagonal or a matrix for the vector `y`. A diagonal may be NaN where `y` is."""
    if value is None:
        return None
    given = value if is_marker(value) else as_numbers(value, name)
    plain, m = resolve(given), len(y)
    if plain.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"{name} must be a scalar, or have shape ({m},) or ({m}, {m}); got {plain.shape}."
        )
    if not is_traced((plain, y)):
        read = np.where(np.isnan(y), 1, plain) if plain.ndim == 1 else np.asarray(plain)
        read = without_infinite(read, read.ndim == 2) if name == "noise" else read
        check_covariances(read.astype(np.result_type(read, np.float32)), name)
    return given
