"""All that a point file holds, in terms that every format shares."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

NORMAL = ("nx", "ny", "nz")
COLOUR = ("red", "green", "blue")
RGBA = (*COLOUR, "alpha")
CORNERS, CORNER_UV, CORNER_NORMALS = "vertex_indices", "texcoord", "normals"
"""A face's lists: its points, then two and three values for each of them."""

_SPELLINGS = {
    name: rf"n(?:orm(?:al)?s?)?[\W_]*{name[1]}|normals?[\W_]*{axis}|{name[1]}[\W_]*normal"
    for axis, name in enumerate(NORMAL)
}
_SPELLINGS |= {name: rf"(?:diffuse_)?{name}|{name[0]}" for name in COLOUR}
_SPELLINGS |= {"alpha": "alpha", "intensity": "(?:scalar_)?intensity"}
_WORDS = dict.fromkeys(NORMAL, "normals") | dict.fromkeys(COLOUR, "colours")
_WORDS |= {CORNER_UV: "texture coordinates"}
_NEGLIGIBLE = 1e-5  # Of a cloud's radius: a micron on a part in the hand, or 0.1 mm in a street.


@dataclasses.dataclass(frozen=True)
class Lists:
    """A list of values for each row, stored end to end."""

    sizes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """The rows of a matrix."""
        return cls(np.full(len(rows), rows.shape[1]), rows.ravel())

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def is_even(self) -> bool:
        return bool(np.all(self.sizes == self.sizes[:1]))

    def matrix(self) -> np.ndarray:
        """Lists of one size, as rows."""
        return self.values.reshape(len(self.sizes), self.sizes.max(initial=0))

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: np.ndarray) -> "Lists":
        return Lists(self.sizes[rows], self.values[spans(self.starts[rows], self.sizes[rows])])


Column = np.ndarray | Lists


class Native(NamedTuple):
    """What only the file's own format can hold, and its description for a warning."""

    format: str = ""
    content: Any = None
    words: tuple[str, ...] = ()


class Encoded(NamedTuple):
    """A file's content, and which attributes and which columns of the faces went into it."""

    content: bytes
    attributes: Collection[str] = ()
    faces: Collection[str] = ()
    lost: tuple[str, ...] = ()
    """Words for any other loss."""


@dataclasses.dataclass(frozen=True)
class Cloud:
    """The rows of a point file, with NaN or not, and what belongs to them."""

    points: np.ndarray
    attributes: dict[str, Column] = dataclasses.field(default_factory=dict)
    faces: dict[str, Column] = dataclasses.field(default_factory=dict)
    """Empty, or `CORNERS` and whatever else each face has."""
    is_single: bool = False
    """Whether the coordinates came as float32."""
    step: float | None = None
    """Their resolution, if they came as integers."""
    native: Native = dataclasses.field(default_factory=Native)
    lost: tuple[str, ...] = ()
    """Words for what the file had and this has not."""

    def __post_init__(self) -> None:
        used, size = self.corners.values, len(self.points)
        for columns, rows in ((self.attributes, size), (self.faces, len(self.corners))):
            if uneven := [name for name, column in columns.items() if len(column) != rows]:
                raise ValueError(f"{uneven[0]} has {len(columns[uneven[0]])} values, not {rows}")
        if (absent := used[(used < 0) | (used >= size) | (used % 1 != 0)]).size:
            raise ValueError(f"a face uses vertex {absent[0]:g} but the file holds {size}")

    @property
    def corners(self) -> Lists:
        corners = self.faces.get(CORNERS)
        return corners if isinstance(corners, Lists) else Lists.of(np.zeros((0, 3), int))

    @property
    def rows_seen(self) -> np.ndarray:
        """The numbers of the rows without NaN."""
        return np.flatnonzero(~np.isnan(self.points).any(axis=1))

    def own(self, format: str) -> Any:
        """What the reader of this format left for its writer, or None."""
        return self.native.content if self.native.format == format else None

    def standard(self) -> Self:
        """The same, with its normals, colours and intensity under the standard names."""
        names = {name: standard for standard, name in spellings(self.attributes).items()}
        attributes = {names.get(name, name): value for name, value in self.attributes.items()}
        return dataclasses.replace(self, attributes=attributes)

    def seen(self) -> Self:
        """The rows without NaN. Faces count the rows, so a mesh keeps them all."""
        rows = self.rows_seen
        if self.faces or len(rows) == len(self.points):
            return self
        attributes = {name: column[rows] for name, column in self.attributes.items()}
        return dataclasses.replace(self, points=self.points[rows], attributes=attributes)

    def missing(self, attributes: Collection[str], faces: Collection[str]) -> list[str]:
        """Words for all that a copy lacks if it has only these columns, besides `native`."""
        words = [_WORDS.get(name, name) for name in self.attributes if name not in attributes]
        if self.faces and CORNERS not in faces:
            words.append("faces")
        else:
            words += [f"the faces' {_WORDS.get(n, n)}" for n in self.faces if n not in faces]
        return list(dict.fromkeys([*words, *self.lost]))

    def coordinates(self) -> np.ndarray:
        """The points in the type to store: float32 if they came so and still fit."""
        is_single = self.is_single and fits_single(self.points)
        return self.points.astype(np.float32) if is_single else self.points


def spellings(columns: dict[str, Column]) -> dict[str, str]:
    """The file's own names for `NORMAL`, `COLOUR`, alpha and intensity, where it has them."""
    numeric = sorted(numbers(columns), key=lambda name: name not in _SPELLINGS)
    found = {
        standard: names[0]
        for standard, pattern in _SPELLINGS.items()
        if (names := [name for name in numeric if re.fullmatch(pattern, name, re.I)])
    }
    is_coloured = all(name in found for name in COLOUR)  # A lone r is a radius.
    return {key: name for key, name in found.items() if is_coloured or key not in COLOUR}


def fits_single(points: np.ndarray) -> bool:
    """Whether rounding to float32 loses nothing of note."""
    points = points[np.isfinite(points).all(axis=1)]
    if not points.size:
        return True
    radius = np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    with np.errstate(over="ignore"):
        return bool(np.abs(points - points.astype(np.float32)).max() <= _NEGLIGIBLE * radius)


def spans(starts: np.ndarray, sizes: np.ndarray, step: int = 1) -> np.ndarray:
    """The ranges of these starts and sizes, end to end."""
    before = np.cumsum(sizes) - sizes
    return np.repeat(starts - step * before, sizes) + step * np.arange(sizes.sum())


def numbers(columns: dict[str, Column]) -> dict[str, np.ndarray]:
    """The columns that have one number a row."""
    return {
        name: column
        for name, column in columns.items()
        if isinstance(column, np.ndarray) and column.dtype.kind in "iuf"
    }


def named(names: Sequence[str], matrix: np.ndarray) -> dict[str, Column]:
    """The first columns of a matrix, by name."""
    return dict(zip(names, matrix.T, strict=False))


def unpacked(name: str, matrix: np.ndarray) -> dict[str, Column]:
    """A field of one or more values a row, as columns."""
    width = matrix.shape[1]
    if width == 3 and re.fullmatch("normals?", name, re.I):
        return named(NORMAL, matrix)
    if width in (3, 4) and re.fullmatch("rgba?|colou?rs?", name, re.I):
        return named(RGBA, matrix)
    return {name: matrix[:, 0] if width == 1 else Lists.of(matrix)}


def distinctly_named(columns: Sequence[tuple[str, Column]]) -> dict[str, Column]:
    """The columns by name, with none called like another or like a coordinate."""
    attributes: dict[str, Column] = {}
    for name, column in columns:
        while name in attributes or name.lower() in ("x", "y", "z"):
            name = f"other_{name}"
        attributes[name] = column
    return attributes


def stacked(columns: dict[str, Column], names: Sequence[str]) -> np.ndarray | None:
    """These columns side by side, if all are there."""
    found = numbers(columns)
    return np.stack([found[name] for name in names], axis=1) if found.keys() >= {*names} else None


def exactly(values: np.ndarray, *dtypes: Any) -> np.ndarray:
    """The values in the first of these types that holds them all, or else as they are."""
    for dtype in dtypes:
        with np.errstate(invalid="ignore", over="ignore"):
            cast = values.astype(dtype)
            if np.array_equal(cast, values) and np.array_equal(cast.astype(values.dtype), values):
                return cast
    return values


def as_declared(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Numbers from text in the type that its header gives, unless they are no such integers."""
    return values.astype(dtype) if dtype.kind == "f" else exactly(values, dtype, np.int32)


def colour_bytes(columns: dict[str, Column]) -> dict[str, np.ndarray]:
    """Any colour and its alpha as bytes. They may come as shares, bytes or 16 bits."""
    found: dict[str, np.ndarray] = {}
    for names in (COLOUR, ("alpha",)):
        if (values := stacked(columns, names)) is None:
            break
        top = np.nan_to_num(values).max(initial=0)
        full = 65535 if top > 255 else 1 if top <= 1 and values.dtype.kind == "f" else 255
        shares = np.clip(np.nan_to_num(values) / full, 0, 1)
        found |= zip(names, np.rint(255 * shares.T).astype(np.uint8), strict=True)
    return found


def word(name: str) -> str:
    """An attribute's name for a header that blanks divide."""
    return re.sub(r"[^!-~]+", "_", name)
