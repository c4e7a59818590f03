"""What each release offered and wrote. `python -m tests.releases COMMIT` records another."""

from pathlib import Path

FOLDER = Path(__file__).parent
RELEASES = ["b63f2d1"]
