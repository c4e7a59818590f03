"""Map cells between two snapshots while some kinds multiply, in the manner of Waddington-OT.

Every late cell has an ancestor, so the columns are exact. How many descendants an early cell has
is unknown, so the rows are only held softly, and their sums estimate the growth.
"""

import numpy as np

import jaxot

GENES, EARLY = 10, 150  # Principal components of the expression, and early cells of each kind.
GROWTH = np.array([0.4, 1.0, 2.6])  # The true descendants of a cell of each kind.


def main() -> None:
    random = np.random.default_rng(0)
    centres, drifts = random.normal(size=(2, len(GROWTH), GENES)) * [[[1.5]], [[0.3]]]

    def snapshot(places: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kinds = np.repeat(np.arange(len(counts)), counts)
        return places[kinds] + 0.3 * random.normal(size=(len(kinds), GENES)), kinds

    early, kinds = snapshot(centres, np.full(len(GROWTH), EARLY))
    late, late_kinds = snapshot(centres + drifts, np.round(EARLY * GROWTH).astype(int))
    cells = jaxot.Points(early, late)
    a, b = np.full(len(early), len(late) / len(early)), np.ones(len(late))  # Even growth, at first.

    def by_kind(values: np.ndarray) -> np.ndarray:
        return np.array([values[kinds == kind].mean(0) for kind in range(len(GROWTH))])

    for name, rho in ("balanced", np.inf), ("with growth", 1.0):
        solution = jaxot.solve(cells, a, b, epsilon=0.5, rho=(rho, np.inf)).check()
        growth = by_kind(np.asarray(solution.marginals[0]))
        fates = np.asarray(solution.apply(np.eye(len(GROWTH))[late_kinds]))
        faithful = fates[np.arange(len(early)), kinds].sum() / len(late)
        print(f"{name}: growth {growth.round(2)}, {faithful:.0%} descend from their own kind")
    assert np.allclose(growth, GROWTH, rtol=0.05) and faithful > 0.99

    # Cells that the plan has not seen: where are they heading?
    unseen = snapshot(centres, np.full(len(GROWTH), EARLY))[0]
    velocities = by_kind(np.asarray(solution.map(unseen)) - unseen)
    error = np.linalg.norm(velocities - drifts) / np.linalg.norm(drifts)
    print(f"the drift of unseen cells is found to {error:.0%}")
    assert error < 0.2


if __name__ == "__main__":
    main()
