"""Grid files, as people save them, give the right array or a message that names the cause."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from dolfinx_slod.errors import SLODError, SLODTypeError, SLODValueError
from dolfinx_slod.io.grids import read_grid

GRID = np.array([[1.5, 2000.0, 0.25], [4.0, -5.5, 6e-15]])
CLEAN = "1.5 2000 0.25\n4 -5.5 6e-15\n"
DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


SAME_GRID = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-le unmarked": CLEAN.encode("utf-16-le"),
    "utf-16-be unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Perméabilité en µm²\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "aligned": "  1.5  2000   0.25  \n    4  -5.5  6e-15",
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "commas and tabs": CLEAN.replace(" ", ",\t"),
    "trailing commas": CLEAN.replace(" ", ",").replace("\n", ",\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "semicolons": CLEAN.replace(" ", ";"),
    "decimal commas, semicolons": CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas, tabs": CLEAN.replace(" ", "\t").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(".", ","),
    "decimal commas, quotes": '"1,5",2000,"0,25"\n4,"-5,5",6e-15\n',
    "thousands commas": '1.5,"2,000.0",0.25\n4,-5.5,6e-15\n',
    "thousands points": "1,5;2.000,00;0,25\n4;-5,5;6e-15\n",
    "thousands spaces": "1,5;2 000;0,25\n4;-5,5;6e-15\n",
    "thousands no-break spaces": "1,5 2\u00a0000 0,25\n4 -5,5 6e-15\n",
    "thousands narrow spaces": "1.5\t2\u202f000.0\t0.25\n4\t-5.5\t6e-15\n",
    "thousands apostrophes": "1.5,2'000,0.25\n4,-5.5,6e-15\n",
    "namelist": "&grid\nname='a'\n/\n" + CLEAN,
    "title": "Layer 85, in mD; 2 by 3\n-----\n" + CLEAN,
    "column names": "x1,x2,x3\n" + CLEAN.replace(" ", ","),
    "spreadsheet margins": "sep=;\n;Layer 85;;\n;;;\n;1,5;2000;0,25\n;4;-5,5;6E-15\n;;;\n",
    "comments": "# 2 3\n1.5 2000 0.25 # low; y = 0\n% a\n! b\n// c\n4 -5.5 6e-15\n#end",
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n \n"),
    "fortran": "0.15D+01 2.0d3 .25\n4. -0.55E+01 0.6-014\n",
    "typeset": CLEAN.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}"),
}


@pytest.mark.parametrize("kind", SAME_GRID)
def test_text_as_people_save_it(read, kind):
    assert_array_equal(read(SAME_GRID[kind]), GRID, strict=True)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", " "),
        CLEAN.replace(" ", "\n"),
        CLEAN.replace(" ", "\n").replace(".", ","),
        "PERMX\n1.5 2000 0.25 4\n-5.5 6e-15\n",
    ],
)
def test_shape_folds_a_list(read, text):
    assert_array_equal(read(text, shape=(2, 3)), GRID, strict=True)


def test_a_no_break_space_groups_the_digits_of_a_single_value(read):
    assert read("1\u00a0250,75").tolist() == [1250.75]


def test_shape_tells_what_no_break_spaces_separate(read):
    text = "1\u00a0200\n3\u00a0400\n"
    assert read(text, shape=(2,)).tolist() == [1200, 3400]
    assert read(text, shape=(2, 2)).tolist() == [[1, 200], [3, 400]]


def test_lists_are_1d_and_blocks_fold_to_3d(read):
    assert read("1 2 3").shape == read("1\n2\n3").shape == (3,)
    values = read("0 1 2\n3 4 5\n\n6 7 8\n9 10 11\n", shape=(2, 2, 3))
    assert_array_equal(values, np.arange(12).reshape(2, 2, 3))


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("1,5\n2,5\n", [[1, 5], [2, 5]], [1.5, 2.5]),
        ("1,234\t7\n", [1234, 7], [1.234, 7]),
        ("1.234;7\n", [1.234, 7], [1234, 7]),
    ],
)
def test_an_open_decimal_mark_is_asked_for(read, text, with_point, with_comma):
    with pytest.raises(SLODValueError, match=r"line 1 .*decimal="):
        read(text)
    assert read(text, decimal=".").tolist() == with_point
    assert read(text, decimal=",").tolist() == with_comma


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# c\n1 2 3\n\n4 5\n6 7 8\n", "Line 4 has 2 values, but line 2 has 3"),
        ("2 3\n" + CLEAN, "Line 1 has 2 values, but line 2 has 3"),
        ("1,2,3\r\n4,,6\r\n", "Line 2, column 2 is empty"),
        ("1;2;3\n4;5;\n", "Line 2, column 3 is empty"),
        ("1;2;\n4;5;6\n", "Line 1, column 3 is empty"),
        ("\t2\t3\n4\t5\t6\n", "Line 1, column 1 is empty"),
        (",7,2,9\n0,1,2,3\n4,5,6,7\n", "Line 1, column 1 is empty"),
        ("1 2 3\n4 five 6\n", "Line 2, column 2 holds 'five'"),
        ("l.5 2 3\n4 5 6\n", "Line 1, column 1 holds 'l.5'"),
        ("about 1 2 3\n4 5 6\n", "Line 1, column 1 holds 'about'"),
        ("NA\n2\n3\n", "Line 1, column 1 holds 'NA'"),
        ("#N/A,2,3\n4,5,6\n", "Line 1, column 1 holds '#N/A'"),
        ("1,2,3\n#DIV/0!,5,6\n", "Line 2, column 1 holds '#DIV/0!'"),
        ("1;2;3\n####;5;6\n", "Line 2, column 1 holds '####'"),
        ("1 2 3%\n", "Line 1, column 3 holds '3%'"),
        ("1_0 2\n", "holds '1_0'"),
        ("1 10-100\n", "holds '10-100'"),
        ("1 23,5;2\n", "holds '1 23,5'"),
        ("1\u00a0200\n3\u00a0400\n", "may separate values or thousands"),
        ("1.5;2\n3,5;4\n", r"points \('1.5' in line 1\) and commas \('3,5' in line 2\)"),
        ("", "is empty"),
        ("\ufeff \r\n", "is empty"),
        ("title\n# 1 2\n", "No line starts with a number"),
        (b"\1\2\2\1", "raw volume.*`dtype`"),
        (b"PK\x03\x04\0\0\0\0\x08\0", "not text"),
    ],
)
def test_faulty_text_is_located(read, text, message):
    with pytest.raises(SLODValueError, match=r"grid\.txt: .*" + message):
        read(text)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shape": (3, 2)}, SLODValueError, r"shape \(2, 3\), but `shape` is \(3, 2\)"),
        ({"shape": (2, 4)}, SLODValueError, "holds 6 values, .* needs 8"),
        ({"shape": (-1, 3)}, SLODValueError, "at least 1"),
        ({"shape": (1, 1, 2, 3)}, SLODValueError, "must be"),
        ({"shape": (2.0, 3)}, SLODTypeError, "integer"),
        ({"shape": 6}, SLODTypeError, "must be"),
        ({"decimal": ";"}, SLODValueError, "decimal mark"),
        ({"field": "perm"}, SLODValueError, "no field 'perm'. Leave `field` out"),
        ({"field": -1}, SLODValueError, "at least 0"),
        ({"field": ["a"]}, SLODTypeError, "one name or one position"),
        ({"dtype": "byte8"}, SLODTypeError, "a real type"),
        ({"dtype": complex}, SLODTypeError, "a real type"),
        ({"dtype": float}, SLODValueError, "for raw volumes"),
    ],
)
def test_unusable_options(read, options, error, message):
    with pytest.raises(error, match=message):
        read(CLEAN, **options)


def test_unusable_paths(tmp_path):
    for path in (tmp_path / "absent.png", tmp_path):
        with pytest.raises(SLODValueError, match="Cannot open"):
            read_grid(path)
    with pytest.raises(SLODTypeError, match="name of a file"):
        read_grid(GRID)


@settings(deadline=None, derandomize=True)
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2)),
    style=st.sampled_from([" .", ",.", "\t.", ";.", " ,", "\t,", ";,"]),
)
def test_any_table_survives_a_round_trip(tmp_path_factory, values, style):
    file = tmp_path_factory.getbasetemp() / "round_trip.csv"
    np.savetxt(file, values, delimiter=style[0])
    file.write_text(file.read_text().replace(".", style[1]))
    assert_array_equal(read_grid(file), values, strict=True)


@pytest.mark.filterwarnings("ignore::dolfinx_slod.SLODWarning")
@settings(deadline=None, derandomize=True, max_examples=300)
@given(text=st.text('019.,;-eD#xy*/" \t\n', max_size=20))
def test_any_text_gives_a_grid_or_a_refusal(tmp_path_factory, text):
    file = tmp_path_factory.getbasetemp() / "any.txt"
    file.write_text(text)
    try:
        assert read_grid(file).size > 0
    except SLODError as error:
        assert "any.txt" in str(error)


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the public data sets in ../shared/data")
def test_real_files():
    layer = read_grid(DATA / "spe10_layer85.txt", shape=(220, 60))
    assert_array_equal(layer, np.loadtxt(DATA / "spe10_layer85.txt"))
    rock = read_grid(DATA / "berea_slice.png")
    assert rock.shape == (400, 400)
    assert np.unique(rock).tolist() == [0, 255]
    with np.load(DATA / "spe10_model2.npz") as archive:
        assert_array_equal(read_grid(DATA / "spe10_model2.npz", field="kz"), archive["kz"])
