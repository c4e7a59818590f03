"""Executables kept on disk, so that later runs neither trace nor compile.

A file is a checksum and then a pickle. Loading one runs code, so the folder must be private.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

import jaxot
from jaxot.cli.interrupt import writing
from jaxot.core import programs

MAX_CACHE_BYTES = 2**30
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_OURS = re.compile(r".*(\.program|\.draft|-cache|-atime)")  # 0.1.0 left the last two.

_Trace = Callable[[], jax.stages.Traced]


@contextlib.contextmanager
def cached_programs(on_compile: Callable[[], None]) -> Iterator[None]:
    """Meanwhile plain calls load their programs, or else compile and save them."""
    wanted = jax.config.values["jax_enable_compilation_cache"]
    limit = jax.config.values["jax_compilation_cache_max_size"]
    # An executable out of JAX's own cache cannot be saved again.
    jax.config.update("jax_enable_compilation_cache", False)
    with ThreadPoolExecutor() as threads:
        folder = _private_folder() if wanted and limit else None
        programs.store = _Store(folder, threads, on_compile).fetch
        try:
            yield
        finally:
            programs.store = None
            jax.config.update("jax_enable_compilation_cache", wanted)
    if folder:
        _trim(folder, limit if limit > 0 else MAX_CACHE_BYTES)


class _Store:
    """Programs are loaded or compiled in `threads`. Without a `folder` none is kept."""

    def __init__(
        self, folder: Path | None, threads: ThreadPoolExecutor, on_compile: Callable[[], None]
    ) -> None:
        self.folder, self.threads, self.on_compile = folder, threads, on_compile
        self.fetched: dict[str, programs.Pending] = {}

    def fetch(self, identity: str, trace: _Trace) -> programs.Pending:
        name = hashlib.sha256(_surroundings() + identity.encode()).hexdigest() + ".program"
        if name not in self.fetched:
            self.fetched[name] = self._loaded(name, trace) or self._compiled(name, trace)
        return self.fetched[name]

    def _loaded(self, name: str, trace: _Trace) -> programs.Pending | None:
        if not (content := self._read(name)):
            return None
        types, executable, in_tree, out_tree = pickle.loads(content)
        if b"lapack_" in executable:
            _register_lapack()

        def load() -> jax.stages.Compiled:
            try:
                devices = jax.devices()[:1]
                return deserialize_and_load(executable, in_tree, out_tree, None, devices)
            except jax.errors.JaxRuntimeError:
                return self._compile(name, trace().lower(), types)

        shapes = [jax.ShapeDtypeStruct(*kind, weak_type=weak) for *kind, weak in types]
        return programs.Pending(out_tree.unflatten(shapes), self.threads.submit(load))

    def _compiled(self, name: str, trace: _Trace) -> programs.Pending:
        self.on_compile()
        traced = trace()
        types = [(s.shape, s.dtype, s.weak_type) for s in jax.tree.leaves(traced.out_info)]
        compiling = self.threads.submit(self._compile, name, traced.lower(), types)
        return programs.Pending(traced.out_info, compiling)

    def _compile(self, name: str, lowered: jax.stages.Lowered, types: Any) -> jax.stages.Compiled:
        compiled = lowered.compile()
        # A full disk, or a backend that cannot serialise, must not cost the answer.
        with contextlib.suppress(OSError, ValueError, RuntimeError):
            self._write(name, pickle.dumps((types, *serialize(compiled))))
        return compiled

    def _read(self, name: str) -> bytes | None:
        """The pickle, if it is there and whole."""
        with contextlib.suppress(OSError):
            if self.folder and (content := (self.folder / name).read_bytes()):
                checksum, content = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                with contextlib.suppress(OSError):  # The disk may be read-only.
                    os.utime(self.folder / name)
                return content if checksum == _checksum(name, content) else None
        return None

    def _write(self, name: str, content: bytes) -> None:
        if self.folder:
            with writing:
                handle, draft = tempfile.mkstemp(".draft", dir=self.folder)
                with open(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(draft, self.folder / name)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _private_folder() -> Path | None:
    """The cache's folder, unless it cannot be made or is another user's."""
    with contextlib.suppress(OSError, RuntimeError):
        parent = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(parent or Path.home() / ".cache") / "jaxot"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform != "win32":
            if (status := folder.stat()).st_uid != os.getuid():
                return None
            folder.chmod(status.st_mode & 0o700)
            if status.st_mode & 0o022:  # Others may have put programs there.
                for path in _files(folder):
                    path.unlink()
        return folder
    return None


def _files(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]


def _trim(folder: Path, limit: int) -> None:
    """Remove the least recently used programs. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        statuses = {path: path.stat() for path in _files(folder)}
        for path in sorted(statuses, key=lambda path: -statuses[path].st_mtime):
            limit -= statuses[path].st_size
            if limit < 0:
                path.unlink()


@functools.cache
def _surroundings() -> bytes:
    """A digest of all that a program depends on beside its call."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    device = jax.devices()[0]
    machine = device.device_kind, device.client.platform_version, jax.device_count(), _processor()
    prefixes = "JAX_", "JAXOT_ONE_KERNEL", "XLA_FLAGS"
    settings = [s for s in os.environ.items() if s[0].startswith(prefixes) and "CACHE" not in s[0]]
    digest = hashlib.sha256(repr((versions, machine, sorted(settings))).encode())
    for path in sorted(Path(jaxot.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _processor() -> list[str]:
    """Its model and instructions or, where the system does not list them, the machine's name."""
    with contextlib.suppress(OSError):
        pattern = r"^(?:model name|flags|Features|CPU part|isa|cpu)\s*:.*"
        return sorted(set(re.findall(pattern, Path("/proc/cpuinfo").read_text(), re.MULTILINE)))
    return [platform.machine(), platform.processor(), platform.node()]


@functools.cache
def _register_lapack() -> None:
    """JAX binds LAPACK only when it lowers a call of it. A loaded program would crash without."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
