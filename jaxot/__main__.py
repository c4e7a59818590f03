"""`python -m jaxot` is the command `jaxot`."""

import sys

from jaxot.cli import main

if __name__ == "__main__":
    sys.exit(main())
