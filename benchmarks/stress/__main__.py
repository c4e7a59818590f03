"""Send seeded messy problems through every route: `python -m benchmarks.stress`.

No answer may be converged and wrong. Of the feasible problems, 99.9% must converge in float64
and 99% in float32.
"""

import argparse
import collections

import jax
import numpy as np

from benchmarks.stress.routes import FULL_SIZE, ROUTES, run

GOALS = {"float64": 0.999, "float32": 0.99}
_FULL_SIZE_SHARE = 1 / 50


def _listed(counts: collections.Counter[str]) -> str:
    return ", ".join(f"{number} {verdict}" for verdict, number in counts.most_common())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=20_000, help="of small problems")
    parser.add_argument("seed", type=int, nargs="?", default=0, help="the first on each route")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="routes whose names hold one of these"
    )
    parser.add_argument("--type", choices=GOALS, help="only this one")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    each, failed = -(-arguments.count // (len(GOALS) * len(ROUTES))), False
    for name in [arguments.type] if arguments.type else GOALS:
        totals: collections.Counter[str] = collections.Counter()
        for route in (*ROUTES, *FULL_SIZE):
            label = f"{route}, {'full size' if route in FULL_SIZE else 'small'}"
            count = max(1, round(each * _FULL_SIZE_SHARE)) if route in FULL_SIZE else each
            if any(part in label for part in arguments.only):
                counts = run(
                    route, np.dtype(name).type, range(arguments.seed, arguments.seed + count)
                )
                print(f"{name} {label}: {count} problems, {_listed(counts)}", flush=True)
                totals += counts
        share = totals["converged"] / (totals["converged"] + totals["unconverged"])
        print(f"{name} in all: {_listed(totals)}; {share:.2%} of the feasible ones converged")
        failed |= share < GOALS[name] or totals["WRONG"] > 0
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
