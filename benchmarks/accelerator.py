"""The branches for accelerators, run on the CPU, and how often they would wait for the host."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax._src import lax as inner_lax  # through which `cg` loops
from jax._src.lax.control_flow import loops  # and `fori_loop` with a bound that is traced

import jaxot
from benchmarks.harness import main, note, standard_pair, target
from jaxot.core import xla
from jaxot.core.programs import forget_programs


@contextlib.contextmanager
def _patched(*patches: tuple[Any, str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for forget in (forget_programs, jax.clear_caches):
            forget()
            stack.callback(forget)
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


def as_accelerator() -> contextlib.AbstractContextManager[None]:
    """Within it, jaxot takes the branches for a GPU or a TPU."""
    return _patched((lax, "platform_dependent", lambda *inputs, default, **_: default(*inputs)))


@contextlib.contextmanager
def loop_tests() -> Iterator[collections.Counter[str]]:
    """Counts the tests of each loop whose length depends on the data, by the name of its body."""
    counts: collections.Counter[str] = collections.Counter()

    def counted(
        test: Callable[..., Any], body: Any, start: Any, plain: Any = lax.while_loop
    ) -> Any:
        def noted(state: Any) -> Any:
            jax.debug.callback(functools.partial(counts.update, [body.__qualname__]))
            return test(state)

        return plain(noted, body, start)

    patches = [(owner, "while_loop", counted) for owner in (lax, inner_lax, loops)]
    with _patched(*patches, (xla, "_accepts_hint", lambda: False)):  # One kernel cannot call back.
        yield counts
        jax.effects_barrier()


def waits() -> None:
    """tests of data-dependent loops in assign(Points), float32, on the standard pair"""
    for n, most in (1024, 300), (8192, 2000):
        with jax.enable_x64(False), as_accelerator(), loop_tests() as counts:
            result = jax.jit(jaxot.assign)(jaxot.Points(*map(np.float32, standard_pair(n)))).check()
        note(f"n = {n}: total {result.total:.4f}; most in {counts.most_common(3)}")
        target(f"tests at {n}", counts.total(), at_most=most, unit="")


if __name__ == "__main__":
    main("benchmarks.accelerator", waits)
