"""Traces a filter in float or in double, and says why one cannot be written in C."""

import contextlib
import copy
import gc
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from .._checks.arrays import float_dtype
from .._compiler import Unsupported
from .._compiler.c_narrowing import narrowed
from .._engine.method import AbstractMethod
from .._engine.run import belief_dtype
from .._jax.trees import cast
from .._live.step import StepFunction
from .._markers.markers import resolve
from .._model.model import Model, require_model
from .._model.values import Inputs
from .firmware import Firmware
from .retyping import NeedsWidth, in_32_bits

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


class _NeedsOtherMode(Exception):
    """The filter can be traced only with `jax_enable_x64` set the other way."""


def in_precision(
    write: Callable[[Model, Firmware], list[str]],
    model: Model,
    method: AbstractMethod | None,
    dtype: DTypeLike | None,
    inputs: Inputs,
    t0: float | None,
    key: PRNGKeyArray | None,
) -> list[str]:
    """What `write` makes of the model and its firmware, both in this precision.

    A user's functions are traced with `jax_enable_x64` as the user has it, if that can be done. JAX
    remembers its conversion of a NumPy array for as long as any trace holds it, whatever that setting
    is later. So a change of it gives this trace the wrong type, or a later run rounded numbers.
    """
    require_model(model)
    precision = belief_dtype(model.prior) if dtype is None else _as_dtype(dtype)
    model, method = cast(resolve((model, method)), precision)

    def attempt() -> list[str]:
        function = StepFunction(model, method, inputs=inputs, t0=t0, key=key, dtype=precision)
        leads = t0 is not None
        single = precision == np.float32
        return write(model, _in_float(function, leads) if single else Firmware(function, leads))

    try:
        return attempt() if precision == np.float64 else _in_either_mode(attempt)
    except Unsupported as reason:
        way = next((way for word, way in _WAYS_ROUND.items() if word in str(reason)), _REWRITE)
        message = f"This filter cannot be written in C, because {reason}. {' '.join(way.split())}"
        raise ValueError(message) from None


def _in_float(function: StepFunction, leads: bool) -> Firmware:
    """With x64 on, any NumPy constant in a user's function has made its arithmetic double."""
    if float_dtype() == np.float32:
        firmware = Firmware(function, leads)
        if firmware.reads_time():
            raise _NeedsOtherMode
        return firmware
    # The other two come from a primitive whose parameters hold types in some way of their own.
    with contextlib.suppress(NeedsWidth, TypeError, Unsupported):
        single = copy.copy(function)
        single.jaxpr = in_32_bits(function.jaxpr)
        firmware = Firmware(single, leads)
        if not firmware.reads_time():
            return firmware
    firmware = Firmware(function, leads)
    firmware.schedule = narrowed(firmware.schedule)
    return firmware


def _in_either_mode(attempt: Callable[[], list[str]]) -> list[str]:
    """`step.t` needs x64 on. A branch or loop that mixes a float with NumPy's doubles needs it off."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
        try:
            return attempt()
        except (_NeedsOtherMode, OverflowError):
            pass
        except TypeError as error:
            if "64" not in str(error) or "32" not in str(error):  # It is not about widths.
                raise
        try:
            with _other_mode():
                return attempt()
        except _NeedsOtherMode:
            raise ValueError(
                "A model that reads step.t keeps NumPy's doubles in a float export, and this one "
                "passes them where a float is needed, as from one side of a branch or round a loop. "
                "Give its NumPy arrays dtype=np.float32."
            ) from None


@contextlib.contextmanager
def _other_mode() -> Iterator[None]:
    """`jax_enable_x64` the other way, with no trace kept from before it or for after it."""
    _forget_traces()
    try:
        with jax.enable_x64(float_dtype() == np.float32):
            yield
    finally:
        _forget_traces()


def _forget_traces() -> None:
    gc.collect()
    jax.clear_caches()
    gc.collect()


def _as_dtype(given: DTypeLike) -> np.dtype:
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
