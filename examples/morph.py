"""Morph a ring into a cross by barycentres, plain and debiased.

python examples/morph.py docs/barycenter.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxot


def main(picture: str | None) -> None:
    line = np.linspace(0, 1, 36)
    y, x = np.meshgrid(line, line, indexing="ij")
    ring = abs(np.hypot(x - 0.35, y - 0.35) - 0.2) < 0.05
    apart = abs(np.stack([x, y]) - 0.65)
    cross = (apart.min(0) < 0.06) & (apart.max(0) < 0.25)
    images, grid = np.stack([ring / ring.sum(), cross / cross.sum()]), jaxot.Grid(line, line)
    centres = images.reshape(2, -1) @ grid.points()

    figure, axes = plt.subplots(2, 5, figsize=(7, 3), layout="constrained")
    for row, debias in zip(axes, (False, True), strict=True):
        for ax, share in zip(row, np.linspace(0, 1, 5), strict=True):
            weights = np.array([1 - share, share])
            options = {"epsilon": 3e-3, "debias": debias, "tol": 3e-3}
            mass = jaxot.barycenter(grid, images, weights, **options).check().mass
            assert np.allclose(mass.ravel() @ grid.points(), weights @ centres, atol=5e-3)
            ax.imshow(mass, cmap="Blues", vmin=0, vmax=images.max())
            ax.set(xticks=[], yticks=[])
        row[0].set_ylabel("debiased" if debias else "plain")
        print(f"debias={debias}: the last frame is {abs(mass - images[1]).sum():.2f} off the cross")
    if picture:
        figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
