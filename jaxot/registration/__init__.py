"""Point-set registration: transforms, their closed-form fits, and the search for a pose."""

from jaxot.registration.fit_map import MapFit, fit_map
from jaxot.registration.many import Alignment, register_all
from jaxot.registration.procrustes import procrustes
from jaxot.registration.register import register
from jaxot.registration.result import Registration
from jaxot.registration.rotation import nearest_rotation
from jaxot.registration.transforms import Affine, Rigid, Similarity, ThinPlateSpline, Transform
from jaxot.registration.verdict import Doubts

__all__ = [
    "Affine",
    "Alignment",
    "Doubts",
    "MapFit",
    "Registration",
    "Rigid",
    "Similarity",
    "ThinPlateSpline",
    "Transform",
    "fit_map",
    "nearest_rotation",
    "procrustes",
    "register",
    "register_all",
]
