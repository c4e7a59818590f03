"""The programs that jaxot compiles, of which a process keeps only as many as it has room for."""

import contextlib
import functools
import gc
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

MOST_PROGRAMS = 256  # A solver's program holds 20 to 200 MB at most, and most are far smaller.
MOST_MAPS = 30_000  # Linux allows a process 65,530 memory maps, and a kernel takes about three.
_SPARE_MAPS = 10_000  # Room for two of the largest programs, where the maps are not jaxot's.
_COMPILING = 0.1  # Seconds. A quicker call has compiled no solver.

store: Callable[..., Any] | None = None
"""Runs programs in place of JAX, as `store(jitted, name, statics, arguments)`: see cli/cache.py."""


def program(function: F) -> F:
    """`jax.jit`, for a function whose keywords are static and whose other arguments are traced.

    Each shape gets a function of its own, since JAX frees a program only with its function.
    """
    name = f"{function.__module__}.{function.__qualname__}"

    def jitted(statics: dict[str, Any]) -> Any:
        return jax.jit(functools.wraps(function)(functools.partial(function, **statics)))

    @functools.wraps(function)
    def call(*arguments: Any, **statics: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        key = function, structure, shapes, tuple(statics.items())
        run, start = _kept.get(key, lambda: jitted(statics)), time.monotonic()
        result = run(*arguments) if store is None else store(run, name, statics, arguments)
        if time.monotonic() - start > _COMPILING:
            _kept.make_room()
        return result

    return cast(F, call)


def forget_programs() -> None:
    """Drop all programs, so that the next calls trace and compile anew."""
    _kept.drop(1.0)


class _Kept:
    """Jitted functions, from the least recently used on."""

    def __init__(self) -> None:
        self.functions: OrderedDict[Hashable, Any] = OrderedDict()
        self.lock = threading.RLock()
        self.unfreed_maps = 0

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self.lock:
            function = self.functions[key] = self.functions.pop(key, None) or make()
            if len(self.functions) > MOST_PROGRAMS:
                self.drop(0.25)
            return function

    def make_room(self) -> None:
        if (maps := _memory_maps()) > max(MOST_MAPS, self.unfreed_maps + _SPARE_MAPS):
            while self.functions and maps > 0.75 * MOST_MAPS:
                self.drop(0.25)
                maps = _memory_maps()
            self.unfreed_maps = maps

    def drop(self, share: float) -> None:
        with self.lock:
            for key in list(self.functions)[: max(1, int(share * len(self.functions)))]:
                self.functions.pop(key).clear_cache()
        gc.collect()


def _memory_maps() -> int:
    """Those of this process, or 0 on a system that does not list them."""
    with contextlib.suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0


_kept = _Kept()
