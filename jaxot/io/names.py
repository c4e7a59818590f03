"""What the names in a header mean. They come in lower case and without units."""

import re
from typing import NamedTuple


def _words(pattern: str) -> str:
    """A pattern for whole words. Unlike `\\b`, it ends a word at an underscore or a digit."""
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


_INDEX = re.compile(
    r"|#|unnamed: \d+|level_\d|\.\.\.1|row.?names?|vtkoriginal\w+ids"
    r"|.*[^a-z](?:id|idx|index|no\.?|nr\.?|number)"
    r"|(?:p|pt|point|punkt|node|vertex|object|row|[fgou])?[\W_]*"
    r"(?:id|idx|index|no|nr|num|number|nummer|#)\.?|pt|pnt|point|punkt|node|vertex"
)
_POSITION = (
    r"pos(?:ition)?s?|co-?ord(?:inate)?s?|koord(?:inate)?|points?|pt|loc(?:ation)?"
    r"|cent(?:er|re|roid)|vert(?:ex|ices)|node|world|global|map|utm|axis"
)
_AXIS = re.compile(
    rf"(?P<before>|.*[^a-z]|.*(?:{_POSITION})|[pct])(?P<axis>[xyz])"
    rf"(?P<after>|[^a-z].*|(?:{_POSITION}).*|[mcu]?m|val(?:ue)?)"
)
_COMPONENT = re.compile(rf"(?P<stem>{_POSITION})[\W_]*(?P<axis>\d{{1,6}})")
_MAP_AXES = {
    "x": "eastings?|east|rechts(?:wert)?|ost|este",
    "y": "northings?|north|hoch(?:wert)?|nord|norte",
}
_GLOBE_AXES = {"x": "longitude|long?|lng", "y": "latitude|lat"}
_DEGREES = 2
_PLAIN_AXIS = re.compile(
    r"easting|northing|(?:|.*[^a-z]|pos|position|coord|point)[xy](?:|[^a-z].*)"
)
_PLAIN_INDEX = ("", "id", "idx", "index", "no", "nr", "#", "unnamed: 0")
_NOT_POSITION = re.compile(
    r"norm|veloc|^[nv][^a-z]|err|sigma|std|accel|accura|displace|orient|rotat|resid|uncert|"
    + _words("vel|acc|disp|delta|force|rot|quat|grad|gradient|dir|direction|scale|size|sd|gyro|rms")
)

# A dot stands for a letter with an accent, which a code page leaves as an escape.
_ELEVATION = r"elev(?:ation|aci.n|)|altitude?|altitudine|alt|ele|elv|cota|kote|quota|rl|msl|masl"
_HEIGHT = (
    r"height|hgt|hae|agl|ht|h|el|depth|up|down"
    r"|h(?:oe|.)he|hauteur|altura|hoogte|h.[jy]de?|h.jd|tiefe"
)
_DATUM = (
    r"ortho(?:metric)?|ell(?:ip(?:s(?:e|oid(?:al)?)?)?)?|ground|surface|terrain|point|gps|gnss"
    r"|local|grid|utm|msl|asl|amsl|above|sea|level|m|mm|ft|feet|met(?:er|re)s|[\W\d_]"
)
_HEIGHTS = [  # Surest first.
    re.compile(rf"(?:{_DATUM})*(?:{name})(?:{_DATUM})*")
    for name in (
        rf"(?:{_POSITION})?[\W_]*z[\W_]*(?:{_POSITION}|val|value)?",
        _ELEVATION,
        rf"{_HEIGHT}|ortho|reduced.?level",
    )
]
_MAYBE_HEIGHT = re.compile(
    r"elev|height|altit|depth|rastervalu|grid_code|bathym|"
    + _words(rf"{_ELEVATION}|{_HEIGHT}|z|zed|topo|level|lvl|dem|dtm|dsm|slice|navd|ahd|nap")
)
_ATTRIBUTE = re.compile(
    rf"{_NOT_POSITION.pattern}|intens|time|label|class|weight|colou?r|cluster|"
    + _words(
        "id|n[xyz]|red|green|blue|rgba?|alpha|mass|frame|date|value|scalar|score|confidence|count"
        "|code|type|group|area|radius|temp|temperature|density|probability|likelihood|desc"
    )
)


class Axes(NamedTuple):
    """Columns whose names differ only in the axis, in the order x, y, z. Degrees keep theirs."""

    doubt: int
    """0 for plain x and y, 1 for the name of a position, 2 for degrees, 3 for any other."""
    stem: tuple[str, ...]
    columns: list[int]


def is_index(name: str) -> bool:
    """Whether this names a column that numbers the rows."""
    return bool(_INDEX.fullmatch(name))


def is_attribute(name: str) -> bool:
    """Whether this names something that points carry beside their position."""
    return bool(_ATTRIBUTE.search(name) or (name and is_index(name)))


def is_northing(name: str) -> bool:
    """Whether this may name a northing, in a spelling that `axis_sets` cannot pair."""
    return bool(re.search(r"no?rth|nord|(?:local|grid|map)n$", name))


def is_series(names: list[str]) -> bool:
    """Whether the names are made alike, as are a, b, c and task 1, task 2."""
    stems = {re.sub(r"\d+|(?<![a-z])[a-z]$", "", name) for name in names}
    return len(names) > 1 and all(names) and len(stems) == 1


def axis_sets(names: list[str]) -> list[Axes]:
    """The sets of columns that are named as coordinates, the likeliest first."""
    groups: dict[tuple[int, tuple[str, ...]], dict[str, int]] = {}
    for column, name in enumerate(_with_compass_letters(names)):
        spelled = _respell(name, _MAP_AXES)
        is_degrees = (on_globe := _respell(spelled, _GLOBE_AXES)) != spelled
        if _NOT_POSITION.search(name):
            continue
        if match := _COMPONENT.fullmatch(name):
            groups.setdefault((1, (match["stem"],)), {}).setdefault(match["axis"], column)
        elif match := _AXIS.fullmatch(on_globe):
            stem = match["before"], match["after"]
            is_position = spelled != name or re.search(_words(_POSITION), " ".join(stem))
            doubt = _DEGREES if is_degrees else 0 if not any(stem) else 1 if is_position else 3
            groups.setdefault((doubt, stem), {}).setdefault(match["axis"], column)
    sets = (Axes(*key, _in_order(group)) for key, group in groups.items())
    return sorted(_degrees_as_listed(axes) for axes in sets if axes.columns)


def keeps_file_order(names: list[str], axes: list[int], numeric: list[int]) -> bool:
    """Whether jaxot 0.1, which did not know these names, read these very columns as they came."""
    leading = [column for column in numeric if column or names[0] not in _PLAIN_INDEX][:3]
    is_plain = all(_PLAIN_AXIS.fullmatch(names[axis]) for axis in axes[:2])
    return sorted(axes) == leading and not is_plain


def heights(names: list[str]) -> tuple[list[int], bool]:
    """The columns that may be the z of an x and y, and whether their names leave no doubt."""
    if {"width", "w"}.intersection(names):  # Beside a width, a height is a size.
        names = ["" if name in ("height", "h", "depth") else name for name in names]
    for pattern in _HEIGHTS:
        if found := [column for column, name in enumerate(names) if pattern.fullmatch(name)]:
            return found, len(found) == 1
    maybe = (_MAYBE_HEIGHT.search(name) and not _NOT_POSITION.search(name) for name in names)
    return [column for column, is_so in enumerate(maybe) if is_so], False


def _degrees_as_listed(axes: Axes) -> Axes:
    if axes.doubt != _DEGREES:
        return axes
    return axes._replace(columns=[*sorted(axes.columns[:2]), *axes.columns[2:]])


def _respell(name: str, words: dict[str, str]) -> str:
    for axis, pattern in words.items():
        name = re.sub(rf"(?:(?<=utm)|(?<![a-z]))(?:{pattern})(?![a-z])", axis, name)
    return name


def _with_compass_letters(names: list[str]) -> list[str]:
    """E and N spelled out, where they stand side by side and nothing is called x."""
    names = list(names)
    for column in range(len(names) - 1) if "x" not in names else ():
        pair = names[column : column + 2]
        spelled = [_respell(name, {"east": "e", "north": "n"}) for name in pair]
        if spelled != pair and min(spelled).replace("east", "north") == max(spelled) != min(
            spelled
        ):
            names[column : column + 2] = spelled
    return names


def _in_order(group: dict[str, int]) -> list[int]:
    """The columns of x, y and any z, or of components numbered from 0 or 1; else none."""
    if "x" in group and "y" in group:
        return [group[axis] for axis in "xyz" if axis in group]
    first = int("0" not in group)
    keys = [str(number) for number in range(first, first + len(group))]
    return [group[key] for key in keys] if len(keys) > 1 and group.keys() == {*keys} else []
