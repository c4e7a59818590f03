"""Counting what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gets the name of each program compiled meanwhile."""
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
