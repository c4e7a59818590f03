"""Point-set registration: transforms, their closed-form fits, and the search for a pose."""

from jaxot.registration.procrustes import procrustes
from jaxot.registration.register import register
from jaxot.registration.result import Registration
from jaxot.registration.rotation import nearest_rotation
from jaxot.registration.transforms import Affine, Rigid, Similarity, ThinPlateSpline, Transform

__all__ = [
    "Affine",
    "Registration",
    "Rigid",
    "Similarity",
    "ThinPlateSpline",
    "Transform",
    "nearest_rotation",
    "procrustes",
    "register",
]
