"""The programs that jaxot compiles: side by side where it can, and no more than it has room for."""

import contextlib
import functools
import gc
import math
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import jax

from jaxot.core.buckets import is_plain
from jaxot.core.habits import lenient, missing, on_each_device
from jaxot.core.xla import quick_options

F = TypeVar("F", bound=Callable[..., Any])

MOST_PROGRAMS = 256  # A solver's program holds 10 to 30 MB, and a result's method about one.
MOST_MAPS = 30_000  # Linux allows a process 65,530 memory maps. `register` takes 1,200 to 3,000.
_COMPILING = 0.005  # Seconds. A quicker call has compiled nothing.
_BETWEEN_COUNTS = 1.0  # Seconds. In one, XLA adds under 1,000 maps; counting 30,000 takes 0.02.


class Pending(NamedTuple):
    """A program that is on its way, and the shapes of its results."""

    shapes: Any
    executable: Future[jax.stages.Compiled]


store: Callable[[str, Callable[[], jax.stages.Traced]], Pending] | None = None
"""Supplies the programs of plain calls, given a text that identifies one and a way to trace it."""

_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


def program(function: F, quick_up_to: float = math.inf) -> F:
    """`jax.jit`, for a function whose keywords are static and whose other arguments are traced.

    Each shape gets a function of its own, since JAX frees a program only with its function.
    A plain call is compiled with `quick_options` unless an axis is longer than `quick_up_to`.
    """
    name = f"{function.__module__}.{function.__qualname__}"

    def jitted(arguments: Any, statics: dict[str, Any], plain: bool) -> Any:
        axes = (size for leaf in jax.tree.leaves(arguments) for size in getattr(leaf, "shape", ()))
        quick = plain and max(axes, default=0) <= quick_up_to
        bound = functools.wraps(function)(functools.partial(function, **statics))
        bound = on_each_device(lenient(bound))
        return jax.jit(bound, compiler_options=quick_options() if quick else None)

    @functools.wraps(function)
    def call(*arguments: Any, **statics: Any) -> Any:
        plain, key = _identity(function, arguments, statics)
        compilers = _compilers.get() if plain else None
        if plain and store:
            text = _as_text(name, arguments, statics)
            pending = store(text, lambda: jitted(arguments, statics, plain).trace(*arguments))
            return pending.shapes if compilers else pending.executable.result()(*arguments)
        run, start = _kept.get(key, lambda: jitted(arguments, statics, plain)), time.monotonic()
        if compilers:
            traced = run.trace(*arguments)
            compilers.submit(traced.lower().compile)  # JAX keeps the result for the real call.
            return traced.out_info
        result = run(*arguments)
        if time.monotonic() - start > _COMPILING:
            _kept.make_room()
        return result

    return cast(F, call)


def sparse_beyond(size: int) -> Callable[[F], F]:
    """`program` for a solver with sparse loops, which quick options slow by up to two thirds."""
    return functools.partial(program, quick_up_to=size)


def in_stages(function: F) -> F:
    """For a function that only hands results from program to program: compile them side by side.

    A first plain call is rehearsed on shapes. Each program is compiled while the next is traced.
    """

    def rehearse(arguments: Any, statics: dict[str, Any]) -> None:
        compilers = ThreadPoolExecutor()
        token = _compilers.set(compilers)
        try:
            function(*arguments, **statics)
        finally:
            _compilers.reset(token)
        compilers.shutdown()

    @functools.wraps(function)
    def call(*arguments: Any, **statics: Any) -> Any:
        plain, key = _identity(function, arguments, statics)
        if plain and _can_rehearse(arguments):
            _kept.get((key, store), lambda: rehearse(arguments, statics))
        return function(*arguments, **statics)

    return cast(F, call)


def forget_programs() -> None:
    """Drop all programs, so that the next calls trace and compile anew."""
    _kept.drop(1.0)


def _identity(function: Any, arguments: Any, statics: dict[str, Any]) -> tuple[bool, Hashable]:
    """Whether a call is plain, and what tells its program from others."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes, plain = tuple(getattr(leaf, "shape", ()) for leaf in leaves), is_plain(leaves)
    return plain, (function, plain, structure, shapes, tuple(statics.items()), repr(missing()))


def _as_text(name: str, arguments: Any, statics: dict[str, Any]) -> str:
    """The same in every process. It tells functions apart by their names alone."""
    leaves, structure = jax.tree.flatten(arguments)
    types = [(kind.shape, kind.dtype.name, kind.weak_type) for kind in map(jax.typeof, leaves)]
    return re.sub(r" at 0x\w+", "", repr((name, structure, types, statics)))


def _can_rehearse(arguments: Any) -> bool:
    """Arrays that are bound to a device would bind the results, of which shapes do not tell."""
    bound = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))
    return not bound and not jax.config.values["jax_disable_jit"]


class _Kept:
    """Jitted functions, from the least recently used on. A thread may go on with a dropped one."""

    def __init__(self) -> None:
        self.functions: OrderedDict[Hashable, Any] = OrderedDict()
        self.lock = threading.RLock()
        self.foreign_maps, self.counted_at = 0, 0.0

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self.lock, contextlib.suppress(KeyError):
            self.functions.move_to_end(key)
            return self.functions[key]
        made = make()
        with self.lock:
            if len(self.functions) >= MOST_PROGRAMS:
                self.drop(0.25)
            return self.functions.setdefault(key, made)

    def make_room(self) -> None:
        """Keep to half of the maps that others leave, which are known once all is dropped."""
        if time.monotonic() - self.counted_at < _BETWEEN_COUNTS:
            return
        with self.lock:
            maps, limit = _memory_maps()
            foreign = self.foreign_maps = min(self.foreign_maps, maps)
            room = min(MOST_MAPS, (limit - foreign) // 2)
            if maps > foreign + room:
                while self.functions and maps > foreign + 0.75 * room:
                    self.drop(0.25)
                    maps = _memory_maps()[0]
                self.foreign_maps = foreign if self.functions else maps
            self.counted_at = time.monotonic()

    def drop(self, share: float) -> None:
        with self.lock:
            for key in list(self.functions)[: max(1, int(share * len(self.functions)))]:
                del self.functions[key]
        gc.collect()


def _memory_maps() -> tuple[int, int]:
    """How many this process has, and may have. A system that does not list them sets no limit."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n"), limit
    return 0, 0


_kept = _Kept()
