"""Every example runs as a script, and checks its own answer."""

import os

import pytest
from checks import ROOT, run_together


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, tmp_path, user_environment):
    # Most wait for the compiler. The pictures take longer to compute than to compile.
    quick = {} if path.stem == "colour_transfer" else {"XLA_FLAGS": os.environ["XLA_FLAGS"]}
    assert run_together(user_environment | quick, [path], folder=tmp_path)[0]


def test_colour_transfer_between_photographs(data, tmp_path, user_environment):
    pictures = data / "images/chelsea.png", data / "images/coffee.png"
    run_together(
        user_environment, [ROOT / "examples/colour_transfer.py", *pictures], folder=tmp_path
    )
    assert (tmp_path / "colour_transfer.png").read_bytes().startswith(b"\x89PNG")
