"""Keep compiled programs on disk, so that a second run starts fast."""

import contextlib
import os
from pathlib import Path

import jax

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
            prune(folder, MAX_CACHE_BYTES)


def prune(folder: Path, most_bytes: int) -> None:
    """Remove the oldest programs past a total size: each new size of input adds some."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        most_bytes -= status.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)
