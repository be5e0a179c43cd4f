"""Traces a filter in float or in double, and says why one cannot be written in C."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._base.markers import resolve
from .._compiler import Unsupported
from .._compiler.c_narrowing import narrowed
from .._engine.run import belief_dtype
from .._jax.trees import cast
from .._live.step import StepFunction
from .._model.model import Model, check_model
from .firmware import Firmware

_FIXED_STEPS = """The adaptive solver of an SDE or an ODE has no C: take fixed steps, with
    kalmax.discretize(dynamics, scheme="local") or scheme="euler"."""
_NO_CALLBACKS = """C cannot call Python: take out jax.debug.print and equinox.error_if, and write what a
    callback computes with jax.numpy, or pass it in as an input."""
_SMALLER = """Every operation on every element is written out. Use fewer states, points or particles, or
    EKF in place of a sigma-point rule, and pass values from a large table as inputs."""
_REWRITE = """Write that part with arithmetic, the functions of math.h, and Cholesky or LU
    factorisations, or compute it outside the filter and pass it in as an input."""
# Both diffrax and `equinox.error_if` leave these marks.
_EQUINOX = "unvmap", "nonbatchable", "nondifferentiable", "select_if_vmap", "side effect"
_WAYS_ROUND = {
    **dict.fromkeys(_EQUINOX, f"{_FIXED_STEPS} {_NO_CALLBACKS}"),
    "callback": _NO_CALLBACKS,
    "too large": _SMALLER,
}


def firmware_of(
    model: Model, method: Any, dtype: Any, t0: float | None, **options: Any
) -> Firmware:
    """`options` are those of `StepFunction`."""
    check_model(model)
    dtype = belief_dtype(model.prior) if dtype is None else _as_dtype(dtype)
    model, method = cast(resolve((model, method)), dtype)

    def traced(x64: bool) -> Firmware:
        with jax.enable_x64(x64):
            function = StepFunction(model, method, t0=t0, dtype=dtype, **options)
        return Firmware(function, leads=t0 is not None)

    try:
        return traced(x64=True) if dtype == np.float64 else _in_float(traced)
    except Unsupported as reason:
        way = next((way for word, way in _WAYS_ROUND.items() if word in str(reason)), _REWRITE)
        message = f"This filter cannot be written in C, because {reason}. {' '.join(way.split())}"
        raise ValueError(message) from None


def _in_float(traced: Callable[[bool], Firmware]) -> Firmware:
    """With x64 on, any plain constant in a user's function makes its arithmetic double.

    So it is off, unless `step.t` is read, or the function holds doubles that JAX will not round.
    """
    firmware = None
    with warnings.catch_warnings(), contextlib.suppress(TypeError, OverflowError):
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        firmware = traced(False)
    if firmware is None or firmware.reads_time():
        firmware = traced(True)
    firmware.schedule = narrowed(firmware.schedule)
    return firmware


def _as_dtype(given: Any) -> np.dtype:
    # NumPy takes "float" for float64, where C does not.
    try:
        dtype = np.dtype("float32" if isinstance(given, str) and given == "float" else given)
    except TypeError:
        dtype = None
    if dtype is None or dtype not in (np.float32, np.float64):
        raise ValueError(f'dtype must be "float32" or "float64"; got {given!r}.')
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        raise ValueError(
            "A double export needs JAX's 64-bit numbers, and without them the model has already been "
            'rounded to float32. Call kalmax.configure() before you build it, or use dtype="float32".'
        )
    return dtype
