"""Find where each pixel's mass goes between two images, with no matrix of their pairs.

python examples/image_flow.py docs/grid.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxot


def main(picture: str | None) -> None:
    line = np.linspace(0, 1, 64)
    grid = jaxot.Grid(line, line)
    cells = np.asarray(grid.points())

    def blobs(*centres: tuple[float, float]) -> np.ndarray:
        image = sum(np.exp(-np.sum((cells - centre) ** 2, 1) / 0.012) for centre in centres) + 1e-3
        return np.reshape(image / np.sum(image), grid.shape)

    a, b = blobs((0.5, 0.3)), blobs((0.3, 0.65), (0.7, 0.65))
    solution = jaxot.solve(grid, a, b, epsilon=3e-3).check()

    moves = np.asarray(solution.apply(cells)) / a.reshape(-1, 1) - cells
    print(f"the mass moves by {np.sqrt(solution.transport_cost):.3f} of the image's side")
    assert np.allclose(a.ravel() @ moves, (b - a).ravel() @ cells, atol=1e-3)
    shown = np.zeros(grid.shape, bool)
    shown[2::4, 2::4] = a[2::4, 2::4] > a.max() / 5
    figure, ax = plt.subplots(figsize=(3.2, 3.2), layout="constrained", subplot_kw={"aspect": 1})
    ax.contour(line, line, a, 3, colors="C0")
    ax.contour(line, line, b, 3, colors="C1")
    starts, arrows = cells[shown.ravel(), ::-1].T, moves[shown.ravel(), ::-1].T
    ax.quiver(*starts, *arrows, angles="xy", scale_units="xy", scale=1, width=0.004)
    ax.set(xticks=[], yticks=[])
    if picture:
        figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
