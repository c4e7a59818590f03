"""Match a flat spiral to one that is bent and turned in space, by their inner distances alone.

python examples/turned_shape.py docs/gromov.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import jaxot


def spiral(along: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    turns = 2.5 * np.pi * np.sqrt(along)
    points = turns[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)
    return points + rng.normal(scale=0.2, size=points.shape)


def main(picture: str | None) -> None:
    rng = np.random.default_rng(0)
    here, there = np.linspace(0, 1, 300), rng.permutation(np.linspace(0, 1, 400))
    x, flat = spiral(here, rng), spiral(there, rng)
    y = Rotation.from_rotvec([0.5, 0.4, 2.6]).apply(np.c_[flat, 0.03 * flat[:, 0] ** 2])

    match = jaxot.gromov(jaxot.Points(x, x), jaxot.Points(y, y)).check()

    carried = len(y) * np.asarray(match.apply_transpose(here))
    miss = np.abs(carried - there).mean()
    print(f"a point's place along the spiral is found to {miss:.1%} of its length")
    assert miss < 0.05
    figure = plt.figure(figsize=(7, 3.2), layout="constrained")
    left, right = figure.add_subplot(121, aspect=1), figure.add_subplot(122, projection="3d")
    left.scatter(*x.T, c=here, s=10)
    right.scatter(*y.T, c=carried, s=10)
    left.set(title="Coloured along its length", xticks=[], yticks=[])
    right.set(title="Colours carried by the plan", xticks=[], yticks=[], zticks=[])
    if picture:
        plt.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
