"""Keep compiled programs on disk, so that a second run starts fast."""

import contextlib
import os
from pathlib import Path

import jax

from jaxot.io.extras import require

MAX_CACHE_BYTES = 2**30


def enable_cache() -> None:
    """Use JAX's cache folder if one is set, else our own. If it cannot be written, do without."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxot"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            _limit_size(folder)


def _limit_size(folder: Path) -> None:
    """Have JAX remove the programs least recently used, for which it needs filelock."""
    try:
        require("filelock", "a limit on the cache")
    except ImportError:
        return
    # JAX stores nothing more once it meets a program with no time of use, kept without a limit.
    for program in folder.glob("*-cache"):
        program.with_name(program.name.removesuffix("cache") + "atime").touch()
    if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", MAX_CACHE_BYTES)
