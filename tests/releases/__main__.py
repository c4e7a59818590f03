"""Record a release: its interface in COMMIT.json, and files that it writes in COMMIT.zip."""

import argparse
import contextlib
import json
import os
import sys
import tempfile
import zipfile
from pathlib import Path

from benchmarks.compare import export

from . import FOLDER


def main():
    parser = argparse.ArgumentParser("python -m tests.releases", description=__doc__)
    parser.add_argument("commit", help="the release's tag or hash")
    commit = parser.parse_args().commit
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as written:
        export(commit, Path(source))
        sys.path.insert(0, source)
        import jaxot

        from . import interface, stored

        assert Path(jaxot.__file__).is_relative_to(source)
        entries = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface.describe().items())
        (FOLDER / f"{commit}.json").write_text("{\n" + ",\n".join(entries) + "\n}\n", "utf-8")
        with contextlib.chdir(written):
            stored.write_all()
        with zipfile.ZipFile(FOLDER / f"{commit}.zip", "w") as archive:
            for path in sorted(Path(written).iterdir()):
                archive.writestr(
                    zipfile.ZipInfo(path.name), path.read_bytes(), zipfile.ZIP_DEFLATED
                )


if __name__ == "__main__":
    main()
