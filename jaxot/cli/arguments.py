"""The commands, their options and their help."""

import argparse
import importlib.metadata
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from jaxot.io.columns import Columns

_POINT_FORMATS = (
    "PLY, PCD, LAS, LAZ, OBJ, OFF, STL, VTK, TetGen, KITTI, NPY, or a table (XYZ, PTS, CSV, TXT)"
)
_WHOLE = (
    "with the faces, normals and attributes that the format can hold "
    "(.ply .pcd .las .laz .obj .off .stl .xyz .pts .csv .tsv .txt .npy)"
)
_MATRIX_FORMATS = "Matrix Market, NPY, OR-Library or a table (CSV, TXT)"
_EXIT_CODES = "Exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted."
_PAIRS = "write the pairs, counted from 0 (.csv .tsv .txt .npy)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="jaxot",
        description="Register and match point sets, solve assignments and balance matrices.",
        epilog=f"Start with 'jaxot demo'; 'jaxot COMMAND --help' has the options. {_EXIT_CODES}",
    )
    parser.add_argument("--version", action="version", version=f"jaxot {_version()}")
    parser.set_defaults(out=None, plot=None, json=False)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, details: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.\n{details}",
            epilog=f"Example: jaxot {name} {example}\n{_EXIT_CODES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    demo = command(
        "demo",
        "register a generated shape, to see that all works",
        "Turns, moves and shuffles a sea shell, finds the pose again and prints its error.",
        "--plot demo.png",
    )
    _add_outputs(demo, plot="draw the clouds, the matches and the convergence")

    register = command(
        "register",
        "find the transform that lays one point set on another",
        "Needs no starting pose, and allows outliers and partial overlap. Prints the\n"
        "homogeneous matrix that maps SOURCE to TARGET, and whether the data support it.",
        "scan.ply model.ply --out aligned.ply --plot fit.png",
    )
    _add_clouds(register)
    register.add_argument(
        "--model",
        choices=("rigid", "similarity", "affine", "tps"),
        default="rigid",
        help="rigid turns and moves (default), similarity also scales, affine also shears, "
        "tps also bends",
    )
    register.add_argument(
        "--search",
        choices=("auto", "local", "global"),
        default="auto",
        help="global tries any pose; local refines --init or the pose with centroids aligned; "
        "auto (default) is global in 2-D and 3-D without --init",
    )
    register.add_argument(
        "--no-partial",
        dest="partial",
        action="store_false",
        help="match every point; for equal sizes one to one, and also print the error: "
        "the sum of squared distances of the pairs",
    )
    register.add_argument(
        "--init",
        metavar="FILE",
        help="start from this homogeneous matrix, or the .json of an earlier run",
    )
    register.add_argument(
        "--max-distance",
        type=_positive_number,
        metavar="D",
        help="pair no points that are farther apart, in the units of TARGET",
    )
    _add_voxel(register, "TARGET")
    _add_step_limit(register)
    _add_outputs(
        register,
        out=f"write the moved source, {_WHOLE}",
        plot="draw the clouds before and after, the matches and the convergence",
    )

    merge = command(
        "merge",
        "lay many scans on one another, and join them",
        "Needs no starting poses. Prints each file's homogeneous matrix onto the first that\n"
        "is placed, and names the files that fit nowhere.",
        "front.ply side.ply back.ply --out whole.ply --plot whole.png",
    )
    merge.add_argument("source", metavar="FILE", help=f"points in {_POINT_FORMATS}")
    merge.add_argument("others", metavar="FILE", nargs="+", help="more, in the same units")
    _add_columns(merge)
    _add_voxel(merge, "the files")
    _add_outputs(
        merge, out=f"write the placed files as one, {_WHOLE}", plot="draw the placed files"
    )

    apply = command(
        "apply",
        "move a file by a saved result",
        "Moves, for example, a whole mesh by the transform that was found for a few of its points.",
        "pose.json mesh.obj --out moved.obj",
    )
    apply.add_argument(
        "result", metavar="RESULT", help="the .json of register or merge, or a homogeneous matrix"
    )
    apply.add_argument("source", metavar="FILE", help=f"points in {_POINT_FORMATS}")
    apply.add_argument(
        "--out", metavar="FILE", required=True, help=f"write the moved file, {_WHOLE}"
    )
    apply.add_argument(
        "--as",
        dest="name",
        metavar="NAME",
        help="of the poses of a merge, take that of this file (default: FILE's own)",
    )
    _add_columns(apply)

    match = command(
        "match",
        "pair two point sets one to one, where they lie",
        "The sum of squared distances is exactly the least. The larger set has points left over.",
        "before.csv after.csv --out pairs.csv",
    )
    _add_clouds(match)
    _add_step_limit(match)
    _add_outputs(match, out=_PAIRS, plot="draw the pairs")

    assign = command(
        "assign",
        "give each row of a cost matrix its own column, at the least total",
        "The answer is exact. A cost of inf, or an entry that a sparse file leaves out,\n"
        "forbids that pair.",
        "costs.csv --json",
    )
    assign.add_argument("matrix", metavar="COSTS", help=_MATRIX_FORMATS)
    assign.add_argument(
        "--maximize", action="store_true", help="seek the greatest total; -inf forbids a pair"
    )
    _add_step_limit(assign)
    _add_outputs(assign, out=_PAIRS)

    balance = command(
        "balance",
        "scale the rows and columns of a matrix to sum to 1",
        "Finds row and col such that row[i] * MATRIX[i, j] * col[j] is balanced. Empty rows\n"
        "and columns get NaN. The columns of an n x m rectangle sum to n / m.",
        "contacts.mtx.gz --symmetric --out balanced.mtx",
    )
    balance.add_argument("matrix", metavar="MATRIX", help=_MATRIX_FORMATS)
    balance.add_argument(
        "--method",
        choices=("auto", "sk", "kr", "ne", "lb"),
        default="auto",
        help="auto (default) is the tuned solver; sk is Sinkhorn-Knopp, kr Knight-Ruiz, "
        "ne Newton on the negative entropy, lb Newton on the log barrier",
    )
    balance.add_argument(
        "--symmetric", action="store_true", help="use one scaling for both rows and columns"
    )
    balance.add_argument("--abs", action="store_true", help="balance the absolute values")
    balance.add_argument(
        "--tol", type=_positive_number, help="the relative L1 error to reach (default: 1e-8)"
    )
    _add_step_limit(balance)
    _add_outputs(
        balance,
        out="write the balanced matrix (.mtx .csv .tsv .txt .npy)",
        plot="draw the convergence",
    )
    return parser


def _add_clouds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help=f"points in {_POINT_FORMATS}")
    parser.add_argument("target", metavar="TARGET", help="points in any of these formats")
    _add_columns(parser)
    parser.add_argument(
        "--target-columns",
        type=_columns,
        metavar="A,B,C",
        help="the same for TARGET, if they differ",
    )


def _add_columns(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--columns",
        type=_columns,
        metavar="A,B,C",
        help="the coordinates in a table or NPY file: names, numbers from 0, or 'all' "
        "(default for a table: x, y and z, else the first three unless they are in doubt)",
    )


def _add_voxel(parser: argparse.ArgumentParser, units: str) -> None:
    parser.add_argument(
        "--voxel",
        type=_positive_number,
        metavar="V",
        help=f"fit one point for each cube of this side, in the units of {units}; "
        "--out still has every point",
    )


def _add_step_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-steps", type=_positive_count, metavar="N", help="stop after this many steps"
    )


def _add_outputs(parser: argparse.ArgumentParser, out: str = "", plot: str = "") -> None:
    if out:
        parser.add_argument("--out", metavar="FILE", help=f"{out}, or what --json prints (.json)")
    if plot:
        parser.add_argument("--plot", metavar="FILE", help=f"{plot} (.png .pdf .svg .jpg)")
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def _columns(value: str) -> "Columns":
    if value == "all":
        return "all"
    return [int(name) if name.isdecimal() else name for name in map(str.strip, value.split(","))]


def _positive_count(value: str) -> int:
    if not (value.isdecimal() and 0 < int(value) < 2**31):
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number from 1 to 2**31 - 1")
    return int(value)


def _positive_number(value: str) -> float:
    try:
        if 0 < float(value) < float("inf"):
            return float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{value!r} is not a positive number")


def _version() -> str:
    try:
        return importlib.metadata.version("jaxot")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"
