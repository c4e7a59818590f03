"""Each scan is described once, for the search, the verdict and any number of pairs."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxot.core.programs import program
from jaxot.core.xla import one_by_one
from jaxot.registration.geometry import Cloud
from jaxot.registration.local_shape import with_descriptors
from jaxot.registration.surfaces import Surface, surfaces


class Scans(NamedTuple):
    """Stacked samples and their surfaces, in float32, and the spacing of the keypoints."""

    samples: Cloud
    surfaces: Surface
    spacing: Array

    def surface(self, index: Any) -> Surface:
        return jax.tree.map(lambda part: part[index], self.surfaces)

    def chosen(self, index: Array) -> "Scans":
        """Those of the scans that `index` lists."""
        samples = jax.tree.map(lambda part: part[index], self.samples)
        return Scans(samples, self.surface(index), self.spacing)


@program
def describe(samples: Cloud, *, shapes: bool) -> Scans:
    """With `shapes`, also for a global search."""

    def described() -> Scans:
        scans, spacing = surfaces(samples)
        if shapes:
            scans = lax.map(lambda scan: with_descriptors(scan, spacing), scans)
        return Scans(samples, scans, spacing)

    return one_by_one(described)
