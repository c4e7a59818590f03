"""Every example runs as a user would run it. Each checks its own answer."""

import pytest
from checks import ROOT, run_together


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(path, tmp_path, user_environment):
    assert run_together(user_environment, [path], folder=tmp_path)[0]


def test_colour_transfer_between_photographs(data, tmp_path, user_environment):
    pictures = data / "images/chelsea.png", data / "images/coffee.png"
    run_together(
        user_environment, [ROOT / "examples/colour_transfer.py", *pictures], folder=tmp_path
    )
    assert (tmp_path / "colour_transfer.png").read_bytes().startswith(b"\x89PNG")
