"""A count of what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """The names of the programs that are lowered within, whether or not a cache on disk has them."""
    made = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            made.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield made
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
