"""Give one picture the colours of another, and draw the result.

    python examples/colour_transfer.py [SOURCE.png PALETTE.png] [--out colour_transfer.png]

Without files it paints two landscapes. It needs matplotlib.
"""

import argparse
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from matplotlib.image import imread

import jaxot

SAMPLES = 1000
DAY = [(0.25, 0.5, 0.9), (0.8, 0.9, 1), (0.45, 0.65, 0.55), (0.3, 0.55, 0.25), (0.1, 0.3, 0.1)]
DUSK = [(0.75, 0.3, 0.4), (1, 0.8, 0.4), (0.55, 0.25, 0.35), (0.35, 0.15, 0.3), (0.1, 0.05, 0.15)]


def landscape(colours: Sequence[tuple[float, ...]], random: np.random.Generator) -> np.ndarray:
    """A sky that fades from the first colour to the second, behind a ridge of each other one."""
    down, across = np.mgrid[0:1:160j, 0:1:240j]
    top, horizon, *ridges = np.array(colours)
    picture = top + (horizon - top) * np.clip(2 * down, 0, 1)[..., None]
    for index, colour in enumerate(ridges):
        waves = sum(np.sin(k * across + random.uniform(0, 7)) / k for k in (5, 11, 23))
        depth = down - (0.5 + 0.17 * index + 0.25 * waves)
        picture = np.where(depth[..., None] > 0, colour * (1 - depth[..., None]), picture)
    return np.clip(picture + random.normal(0, 0.005, picture.shape), 0, 1)


def read(path: str) -> np.ndarray:
    picture = np.atleast_3d(imread(path))
    picture = picture[..., :3] if picture.shape[2] >= 3 else picture[..., [0, 0, 0]]
    return picture / 255 if picture.dtype == np.uint8 else picture


@jax.jit
def recolour(pixels: Array, sample: Array, palette: Array) -> Array:
    """Transport a sample of the pixels; its potential then tells where any other colour goes."""
    solution = jaxot.solve(jaxot.Points(sample, palette), rel_epsilon=0.05)

    def destination(pixel: Array) -> Array:
        scores = solution.g - jaxot.sqeuclidean(pixel, palette)
        return jax.nn.softmax(scores / solution.epsilon) @ palette

    return jax.lax.map(destination, pixels, batch_size=4096)


def main() -> None:
    parser = argparse.ArgumentParser(description="Give one picture the colours of another.")
    parser.add_argument("pictures", nargs="*", help="the source and the palette")
    parser.add_argument("--out", default="colour_transfer.png")
    arguments = parser.parse_args()
    if len(arguments.pictures) not in (0, 2):
        parser.error("give two pictures or none")
    random = np.random.default_rng(0)
    source, palette = [read(path) for path in arguments.pictures] or [
        landscape(colours, random) for colours in (DAY, DUSK)
    ]

    pixels, colours = source.reshape(-1, 3), palette.reshape(-1, 3)
    moved = recolour(pixels, random.choice(pixels, SAMPLES), random.choice(colours, SAMPLES))
    result = np.clip(np.asarray(moved), 0, 1)

    figure = Figure(figsize=(12, 3), layout="constrained")
    panels = {"source": source, "palette": palette, "result": result.reshape(source.shape)}
    for axes, (title, picture) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(picture)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.out)
    print(f"wrote {arguments.out}")
    for statistic in np.mean, np.std:
        assert np.abs(statistic(result, axis=0) - statistic(colours, axis=0)).max() < 0.05


if __name__ == "__main__":
    main()
