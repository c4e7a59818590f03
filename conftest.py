"""Fixtures shared by the tests and the doctests. Tests run in float64 unless they ask not to."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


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
