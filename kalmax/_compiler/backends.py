"""The choice between native kernels and XLA."""

import contextlib
import os
import textwrap
from collections.abc import Iterator
from typing import Literal, get_args

import jax

from .graph import Unsupported

Backend = Literal["auto", "xla", "native"]

_LONGEST_MESSAGE = 500  # LLVM may quote much of a module.


def _checked(name: str, source: str) -> str:
    if name not in get_args(Backend):
        raise ValueError(f'{source} must be "auto", "xla" or "native"; got {name!r}.')
    return name


_default = _checked(os.environ.get("KALMAX_BACKEND") or "auto", "KALMAX_BACKEND")
_choice = jax.make_user_context(None)  # JAX traces a function again when this changes.


def backend(name: Backend) -> contextlib.AbstractContextManager[None]:
    """Choose what runs the row loops on a CPU, within a `with` block and on this thread.

    It takes effect within your own `jit` too. `configure(backend=)` and the environment variable
    `KALMAX_BACKEND` set the default.

    Args:
        name: `"auto"` takes a native kernel where it is faster, `"xla"` never does, and `"native"`
            raises a `RuntimeError` with the reason, where `"auto"` would fall back to XLA.

    Returns:
        A context manager.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> with kx.backend("xla"):
        ...     print(f"{kx.log_likelihood(model, [1.0, 2.0]):.4f}")
        -3.3426
    """
    return _choice(_checked(name, "The backend"))


def set_default_backend(name: Backend) -> None:
    global _default
    if _checked(name, "backend") != _default:
        _default = name
        jax.clear_caches()  # No trace is keyed on it: JAX 0.9 cannot change a context's default.


def chosen_backend() -> str:
    return _choice.value or _default


def check_wanted() -> None:
    if chosen_backend() == "xla":
        raise Unsupported('the backend is "xla"')


def must_be_native() -> bool:
    return chosen_backend() == "native"


@contextlib.contextmanager
def attempting(step: str) -> Iterator[None]:
    """A failure within this rules out the kernel. None of a user's code may run here."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        # XLA can run whatever a kernel can. So a later JAX, XLA or LLVM that refuses something, in
        # a way that cannot be listed beforehand, must cost speed and nothing more.
        message = textwrap.shorten(str(error), _LONGEST_MESSAGE)
        raise Unsupported(f"{step} failed ({type(error).__name__}: {message})") from error


def allow_fallback(reason: Exception | str, forbidden: bool = False) -> None:
    if forbidden or must_be_native():
        raise RuntimeError(
            f'The backend is "native", but a loop has no kernel because {reason}. '
            'With "auto", it would run on XLA.'
        ) from getattr(reason, "__cause__", None)
