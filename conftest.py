"""Fixtures shared by the tests and the doctests. Tests run in float64 unless they ask not to."""

import gc
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import pytest

UNOPTIMISED = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_llvm_disable_expensive_passes=true"
)
QUICK_FLAGS = f"{UNOPTIMISED} --xla_cpu_use_fusion_emitters=false", UNOPTIMISED
MEMORY_MAPS = Path("/proc/self/maps")


def xla_accepts(flags: str) -> bool:
    """XLA aborts the process on a flag that it does not know, so ask another process."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    with tempfile.TemporaryDirectory() as folder:  # for any core dump
        done = subprocess.run(probe, env=environment, cwd=folder, capture_output=True)
    return done.returncode == 0


# Compilation takes most of the tests' time. `XLA_FLAGS= pytest` keeps XLA's defaults.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = next(filter(xla_accepts, QUICK_FLAGS), "")
# Workers inherit this. With a thread for each core in each, BLAS spins against itself.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only profiles read them.

# Linux allows a process 65,530 maps. A compiled solver holds thousands, or hundreds if quick.
MOST_MEMORY_MAPS = 45_000 if os.environ["XLA_FLAGS"] == QUICK_FLAGS[0] else 30_000


def pytest_collection_finish() -> None:
    """Tracing makes objects so fast that the collector's defaults take a twentieth of the time."""
    gc.freeze()
    gc.set_threshold(100_000)


def forget_programs_past(memory_maps: int) -> None:
    if MEMORY_MAPS.exists() and MEMORY_MAPS.read_bytes().count(b"\n") > memory_maps:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def bounded_programs() -> Iterator[None]:
    start = time.monotonic()
    yield
    if time.monotonic() - start > 0.1:  # else it compiled nothing
        forget_programs_past(MOST_MEMORY_MAPS)


@pytest.fixture(autouse=True, scope="module")
def room_for_a_file() -> None:
    """The tests of a file share programs, so those are best forgotten between files."""
    forget_programs_past(MOST_MEMORY_MAPS * 2 // 3)


@pytest.fixture
def user_environment() -> dict[str, str]:
    """Variables for a subprocess that imports this checkout and compiles as it does for users."""
    kept = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return kept | {"PYTHONPATH": str(Path(__file__).parent), "MPLBACKEND": "Agg"}


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of public data that JAXOT_DATA names. CI may not skip it."""
    folder = os.environ.get("JAXOT_DATA")
    if not folder and not os.environ.get("JAXOT_REQUIRE_DATA"):
        pytest.skip("set JAXOT_DATA to the folder of public data")
    assert folder and Path(folder).is_dir(), f"JAXOT_DATA is not a folder: {folder}"
    return Path(folder)


@pytest.fixture
def float32() -> Iterator[None]:
    """JAX's default configuration, in which there is no float64."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
