"""Text tables of points, as people, scanners and spreadsheets write them."""

import itertools

import numpy as np
import pytest
from test_io_points import POINTS, ROWS, save

from jaxot.io import FileError, FileWarning, read_points
from jaxot.io.table import read_table

CSV = ROWS.replace(" ", ",")
GERMAN = ROWS.replace(" ", ";").replace(".", ",")


def each_row(template):
    rows = enumerate(ROWS.splitlines())
    return "".join(template.format(*row.split(), i=i) + "\n" for i, row in rows)


DIALECTS = {
    "blanks": ROWS,
    "aligned": each_row("  {:>8}\t\t{:>8} {:>8}  "),
    "double tabs": ROWS.replace(" ", "\t").replace("4\t", "4\t\t"),
    "old Mac": ROWS.replace("\n", "\r"),
    "BOM and CRLF": "\ufeff" + CSV.replace("\n", "\r\n"),
    "Excel Unicode": ("x\ty\tz\n" + ROWS.replace(" ", "\t")).encode("utf-16"),
    "code page": ("Höhe über Null\nx;y;z\n" + GERMAN).encode("cp1252"),
    "semicolons": GERMAN,
    "decimal commas and blanks": ROWS.replace(".", ","),
    "quoted decimal commas": each_row('"{}","{}","{}"').replace(".", ","),
    "titles": "Scan 12 of 2024\nOperator,7\n\nX,Y,Z\nmm,mm,mm\n" + CSV,
    "title of blanks": "Scan 12 of 2024\nx y z data\n" + ROWS,
    "separator line": "sep=;\n" + GERMAN + ";;\n;;\n",
    "comments": "# 1 2 3\n% 4 5 6\n" + ROWS.replace("\n4 0 0", " # first\n\n// 7 8 9\n4 0 0"),
    "CloudCompare": "//X,Y,Z,R\n4\n" + each_row("{},{},{},255"),
    "commented header": "# z y x\n" + each_row("{2} {1} {0}"),
    "units": "T (s) X (m) Y (m) Z (m)\n" + each_row("9 {} {} {}"),
    "affixes": "normal_x,normal_y,pos_z,pos_y,pos_x\n" + each_row("0,1,{2},{1},{0}"),
    "survey": "Point,Northing,Easting,Elevation\n" + each_row("{i},{1},{0},{2}"),
    "terrain": "elevation,x,y\n" + each_row("{2},{0},{1}"),
    "pandas": ",0,1,2\n" + each_row("{i},{},{},{}"),
    "R": '"x" "y" "z"\n' + each_row('"{i}" {} {} {}'),
    "index": "id,u,v,w\n" + each_row("{i},{},{},{}"),
    "labels": each_row("C{i} {} {} {} left eye").replace("3 left eye", "3"),
    "quoted labels": each_row('"a, {i}",{},{},{}'),
    "wrapped notes": '"x\n(mm)",y,z,note\n' + each_row('{},{},{},"left,\n""{i}"" eye"'),
    "ditto marks": each_row('{},{},{},"'),
    "numbered labels": each_row("Point {i}\t{}\t{}\t{}"),
    "tabs and blanks": ROWS.replace(" ", "\t", 6),
    "colours": each_row("{} {} {} 255 0 0"),
    "short header": "x y z\n" + each_row("{} {} {} 255 0 0"),
    "trailing separators": "x,y,z,\n" + each_row("{},{},{},"),
    "two scans": "1\n" + ROWS.replace("\n4", "\n3\n4"),
    "padded count": "4,,\n" + CSV,
    "molecule": "4\nwater, more or less\n" + each_row("H {} {} {}"),
    "Markdown": "| x | y | z |\n|---|---|---|\n" + each_row("| {} | {} | {} |"),
    "Fortran": ROWS.replace("0.125", "1.25D-01").replace("-7", "\u22127"),
    "missing": "nan,nan,nan\n#N/A,1,2\n" + CSV + "1,,2\nNA,1,2\n",
}


@pytest.mark.parametrize("name", DIALECTS)
def test_dialects(tmp_path, name):
    np.testing.assert_array_equal(read_points(save(tmp_path, "a.txt", DIALECTS[name])), POINTS)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1 2 3", [[1, 2, 3]]),
        ("1.5\n2\n", [[1.5], [2]]),
        ("x,y,weight\n1,2,9\n", [[1, 2]]),
        ("1,234;5,678\n", [[1.234, 5.678]]),
        ("1.234,5;2\n", [[1234.5, 2]]),
        ('"1,234.5",2\n', [[1234.5, 2]]),
        ("1\xa0234,5 2\n", [[1234.5, 2]]),
        ("1,5 200,5\n", [[1.5, 200.5]]),
    ],
)
def test_small_tables(tmp_path, content, expected):
    assert read_points(save(tmp_path, "a.csv", content)).tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y,z\n", "no rows of numbers"),
        ("x,y,z\n1,2,\n3,4,\n", "coordinate 3 has no values"),
        ('1,2,"a\nb"\n3,four,c\n', "line 3: 'four' is not a number"),
        ("a letter of 1 line\n", "no rows of coordinates"),
        ("x,y,z\n1,5,2,5,3,5\n", "ambiguous: line 1 names 3 but line 2 has 6"),
        ("Point ID X Y Z\n5 1 2 3\n", "ambiguous"),
        ("1,234\t5,678\n", "line 1: '1,234' is ambiguous"),
        ("1.5;2\n3,5;4\n", "line 2: '3,5' mixes"),
        (ROWS + "1 2", "line 5 has 2 values but line 1 has 3"),
        ("1 2\n" + ROWS, "line 1 has 2 values"),
        ("about 1,2,3\n" + CSV, "line 1: 'about 1' is not a number"),
        ("x,y,z\none,two,3\n" + CSV, "line 2: 'one' is not a number"),
        ("1O,2\n3,4\n5,6\n", "line 1: '1O' is not a number"),
        ("1,2,3m\n4,5,6m\n", "line 1: '3m' is not a number"),
        (CSV + "1_0,2,3\n", "line 5: '1_0' is not a number"),
        ("5\n" + ROWS, "promises 5 points but the file holds 4"),
        ("5\n", "no rows of coordinates"),
        ("".join(f"{i} 0.5 2 3\n" for i in range(9)), "may number the rows"),
        (2 * (20 * "1 " + "\n"), "which of 20 columns"),
    ],
)
def test_refusals(tmp_path, content, cause):
    with pytest.raises(FileError, match=f"a.csv: .*{cause}"):
        read_points(save(tmp_path, "a.csv", content))


def test_choosing_columns_and_keeping_rows(tmp_path):
    path = save(tmp_path, "a.csv", "a,b,c,d\n1,2,3,4\n5,,7,8\n")
    assert read_points(path, columns=["D", 0]).tolist() == [[4, 1], [8, 5]]
    assert read_points(path, columns="all").tolist() == [[1, 2, 3, 4]]
    np.testing.assert_array_equal(read_points(path, keep_nan=True), [[1, 2, 3], [5, np.nan, 7]])
    for columns in (["e"], [4]):
        with pytest.raises(FileError, match="no column"):
            read_points(path, columns=columns)


def test_a_first_row_that_may_be_a_header_is_kept_with_a_warning(tmp_path):
    with pytest.warns(FileWarning, match="if it is a header"):
        assert len(read_points(save(tmp_path, "a.csv", "0,1,2\n" + CSV))) == 5


@pytest.mark.filterwarnings("ignore::jaxot.io.FileWarning")
def test_random_tables_in_random_dialects(tmp_path):
    rng = np.random.default_rng(0)
    marks = [(",", "."), (", ", "."), *itertools.product([";", "\t", " ", " ; "], ".,")]
    for _ in range(300):
        delimiter, mark = marks[rng.integers(len(marks))]
        n, d = rng.choice([1, 2, 5, 40]), rng.integers(2, 4)
        points = (rng.normal(size=(n, d)) * 10.0 ** rng.integers(7)).round(rng.choice([0, 2, 6]))
        extra = [[], ["tip"], ["255", "0"]][rng.integers(d)]
        rows = [[f"{v:.15g}".replace(".", mark) for v in point] + extra for point in points]
        header = [[*"xyz"[:d], *"ab"[: len(extra)]]] * rng.integers(2)
        title = [["Survey of 3 May"], []] * rng.integers(2)
        content = rng.choice(["\n", "\r\n"]).join(map(delimiter.join, title + header + rows))
        found = read_points(save(tmp_path, "a.txt", content))
        np.testing.assert_array_equal(found, points, err_msg=content)


LONG = np.random.default_rng(0).normal(scale=50, size=(9000, 3)).round(3)
LONG_CSV = "".join(f"{x},{y},{z}\n" for x, y, z in LONG.tolist())
PLAIN_AND_LONG = {
    "no header": LONG_CSV,
    "Windows": '\ufeffScan 3\r\n\r\n"x","y","z"\r\n' + LONG_CSV.replace("\n", "\r\n") + "\r\n",
    "other columns": "id;x;y;z\n7;" + LONG_CSV[:-1].replace(",", ";").replace("\n", "\n7;"),
}
MESSY_AND_LONG = {
    "decimal commas": LONG_CSV.replace(",", ";").replace(".", ","),
    "a late comment": LONG_CSV + "# the end\n,,\n",
    "a late gap": LONG_CSV + "1,,2\n",
    "counted": "9000\n" + LONG_CSV,
    "UTF-16": LONG_CSV.encode("utf-16"),
}


@pytest.mark.parametrize("name", PLAIN_AND_LONG | MESSY_AND_LONG)
def test_long_tables_are_held_as_text_only_if_messy(tmp_path, name):
    path = save(tmp_path, "a.csv", (PLAIN_AND_LONG | MESSY_AND_LONG)[name])
    np.testing.assert_array_equal(read_points(path), LONG)
    assert (len(read_table(path.read_bytes()).rows) < len(LONG)) == (name in PLAIN_AND_LONG)


@pytest.mark.parametrize(("row", "cause"), [("1,2", " has 2 values"), ("1,2,3m", ": '3m' is not")])
def test_one_bad_row_in_a_long_table_is_named(tmp_path, row, cause):
    with pytest.raises(FileError, match=f"line 9001{cause}"):
        read_points(save(tmp_path, "a.csv", f"{LONG_CSV}{row}\n{LONG_CSV}"))
