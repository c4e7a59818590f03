"""Bounded reads, atomic writes, and errors that name their file."""

import contextlib
import gzip
import io
import os
import secrets
import shutil
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_BYTES = 512 * 2**20
"""The most that a file may hold, before or after decompression."""


class FileError(ValueError):
    """A file that cannot be used. The message is one line: the path, then the cause."""


class FileWarning(UserWarning):
    """A file that was read, in one of several ways that it could be meant."""


@contextlib.contextmanager
def naming(*paths: PathLike) -> Iterator[None]:
    """Turn a `ValueError` into a `FileError` that starts with the paths."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        names = " and ".join(os.fspath(path) for path in paths)
        raise FileError(f"{names}: {' '.join(str(error).split())}") from error


def warn(path: PathLike, doubt: str) -> None:
    """Tell the caller of a reader how a doubtful file was read."""
    warnings.warn(f"{os.fspath(path)}: {doubt}", FileWarning, stacklevel=2)


def suffix(path: PathLike) -> str:
    """The extension that names the format: in lower case, and before any `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def check_size(size: int) -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise ValueError(f"the content is larger than the limit of {MAX_BYTES // 2**20} MiB")


def check_count(promised: int, held: int, things: str) -> None:
    """Refuse a file that holds less than its header says."""
    if held < promised:
        raise ValueError(
            f"the header promises {promised} {things} but the file holds {held}; is it cut short?"
        )


def check_entries(promised: int, held: int, things: str = "entries") -> None:
    """Refuse a file that holds less or more than its header says."""
    check_count(promised, held, things)
    if held > promised:
        raise ValueError(f"the header promises {promised} {things} but the file holds {held}")


def read_bytes(path: PathLike) -> bytes:
    """The content of a file or pipe, decompressed if it is gzipped."""
    with open(path, "rb") as file:
        check_size(size := os.fstat(file.fileno()).st_size)
        content = file.read(-1 if size else MAX_BYTES + 1)  # A limit sets that much memory aside.
    if content.startswith(b"\x1f\x8b\x08"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"the gzip data is cut short or damaged ({error})") from error
    check_size(len(content))
    if not content or content.isspace():
        raise ValueError("the file is empty")
    return content


def write_bytes(path: PathLike, content: bytes) -> None:
    """Replace a file all at once: a failure leaves what was there. `.gz` names are compressed."""
    if os.fspath(path).lower().endswith(".gz"):
        content = gzip.compress(content, mtime=0)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise FileError(f"{os.fspath(path)}: only a regular file can be replaced")
    draft = target.with_name(f".jaxot-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)
