"""The one place that changes global state."""

import os
import warnings

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_BYTES = 1_000_000_000


def configure(x64: bool = True, cpu_devices: int | None = None) -> None:
    """Set JAX up for filtering. Call it before any array is made.

    It lets XLA compile a filter's whole loop as one CPU kernel, which is several times faster,
    and runs CPU work on the calling thread, which halves the latency of a live loop. Your own
    `XLA_FLAGS` are kept. If JAX has already started, it warns of what it could not set.

    Args:
        x64: Whether floats default to float64.
        cpu_devices: Split the CPU into this many devices, to shard studies and fits over cores.
    """
    if cpu_devices is not None and (not isinstance(cpu_devices, int) or cpu_devices < 1):
        raise ValueError(f"cpu_devices must be a positive integer or None; got {cpu_devices!r}.")
    jax.config.update("jax_enable_x64", x64)
    flags = os.environ.get("XLA_FLAGS", "")
    missed = []
    if not _backend_has_started():
        os.environ["XLA_FLAGS"] = _with_loop_option(flags)
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        if cpu_devices is not None:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
        return
    if _LOOP_OPTION not in flags:
        missed.append("fast CPU loops")
    if cpu_devices not in (None, len(jax.devices("cpu"))):
        missed.append(f"cpu_devices={cpu_devices}")
    if missed:
        warnings.warn(
            f"kalmax.configure() came too late to set {' or '.join(missed)}: JAX has already "
            "started. Call it straight after the imports, before any array is made.",
            RuntimeWarning,
            stacklevel=2,
        )


def _with_loop_option(flags: str) -> str:
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}={_LOOP_BYTES}"
    if _EXTRA_OPTIONS in flags:  # XLA reads only one such flag, so join the user's.
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def _backend_has_started() -> bool:
    """JAX has no query for this, but refuses a new device count once it has started."""
    current = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", max(current, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", current)
    return False
