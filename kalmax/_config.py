"""The one place that changes global state."""

import os
import re
import warnings
from pathlib import Path

import jax

from ._compiler import Backend, set_default_backend

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_BYTES = 1_000_000_000
# One flag as XLA reads it: a value in quotes may hold spaces.
_FLAG = re.compile(r"""[-\w]+="(?:\\.|[^"\\])*"|[-\w]+='[^']*'|\S+""")


def configure(
    x64: bool = True, cpu_devices: int | None = None, backend: Backend | None = None
) -> None:
    """Set JAX up for filtering. Call it before any array is made.

    Where a loop gets no native kernel, it lets XLA compile the loop as one function, which is
    several times faster. It runs CPU work on the calling thread, which halves the latency of a
    small call. Your own `XLA_FLAGS` are kept. If JAX has already started, it warns of what it could
    not set.

    Ctrl-C cannot stop a compiled loop, and takes effect when the loop ends. To have it end the
    process at once, call `signal.signal(signal.SIGINT, signal.SIG_DFL)`.

    Args:
        x64: Whether floats default to float64.
        cpu_devices: Split the CPU into this many devices, to shard studies and fits over cores.
        backend: The default that `backend` overrides: `"auto"`, `"xla"` or `"native"`. None leaves
            it as it is, which at first is `KALMAX_BACKEND`, or else `"auto"`. A change clears JAX's
            caches, so every function compiles again.

    Examples:
        >>> import kalmax as kx
        >>> kx.configure()
        >>> print(kx.Gaussian(0, 1).mean.dtype)
        float64
    """
    if cpu_devices is not None and (not isinstance(cpu_devices, int) or cpu_devices < 1):
        raise ValueError(f"cpu_devices must be a positive integer or None; got {cpu_devices!r}.")
    if backend is not None:
        set_default_backend(backend)
    jax.config.update("jax_enable_x64", x64)
    flags = _user_flags()
    if not _backend_has_started():
        os.environ["XLA_FLAGS"] = _with_loop_option(flags)
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        if cpu_devices is not None:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
        return
    missed = [] if _LOOP_OPTION in flags else ["fast CPU loops"]
    if cpu_devices not in (None, len(jax.devices("cpu"))):
        missed.append(f"cpu_devices={cpu_devices}")
    if missed:
        warnings.warn(
            f"kalmax.configure() came too late to set {' or '.join(missed)}: JAX has already "
            "started. Call it straight after the imports, before any array is made.",
            RuntimeWarning,
            stacklevel=2,
        )


def _user_flags() -> str:
    """XLA takes a value that does not start with a dash for the name of a file of flags."""
    value = os.environ.get("XLA_FLAGS", "")
    if not value.strip() or value.lstrip().startswith("-"):
        return value
    try:
        return Path(value).read_text()
    except OSError as error:
        raise ValueError(
            f"XLA_FLAGS must hold flags that start with --, or name a file of them: {error}"
        ) from None


def _with_loop_option(flags: str) -> str:
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_LOOP_OPTION}={_LOOP_BYTES}"
    theirs = [flag for flag in _FLAG.finditer(flags) if flag[0].startswith(_EXTRA_OPTIONS)]
    if not theirs:
        return f"{flags} {_EXTRA_OPTIONS}{option}".strip()
    # XLA reads only one such flag, so join the user's, inside any quotes.
    for flag in reversed(theirs):
        value = flag[0].removeprefix(_EXTRA_OPTIONS)
        place = flag.end() - len(value) + value.startswith(("'", '"'))
        comma = "," if value.strip("'\"") else ""
        flags = f"{flags[:place]}{option}{comma}{flags[place:]}"
    return flags


def _backend_has_started() -> bool:
    """JAX has no query for this, but refuses a new device count once it has started."""
    current = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(current, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", current)
    return False
