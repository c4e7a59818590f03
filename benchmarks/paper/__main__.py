"""Rerun the paper's tables, and print them as Markdown."""

import argparse
import os
import warnings

import jax

import jaxot
from benchmarks.paper.balancing import balancing
from benchmarks.paper.gaps import gaps, path
from benchmarks.paper.supports import scales, supports
from benchmarks.paper.tables import Settings
from benchmarks.paper.teapot import SIZES, teapot

EXPERIMENTS = {run.__name__: run for run in (balancing, gaps, path, teapot, supports, scales)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"some of {', '.join(EXPERIMENTS)}; all by default"
    )
    parser.add_argument(
        "--quick", action="store_true", help="small, unoptimised runs that only check the code"
    )
    parser.add_argument("--limit", type=float, default=60, help="seconds a cell (default 60)")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="teapot points")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {', '.join(sorted(unknown))}")
    if not arguments.limit > 0:
        parser.error("--limit must be positive")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", arguments.quick)
    if arguments.quick and jax.__version_info__ < (0, 11):  # Later versions lack this flag.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    warnings.simplefilter("ignore", jaxot.SolveWarning)
    for name in arguments.names or EXPERIMENTS:
        print(f"\n## {name}: {EXPERIMENTS[name].__doc__}", flush=True)
        EXPERIMENTS[name](Settings(arguments.quick, arguments.limit, arguments.sizes))


if __name__ == "__main__":
    main()
