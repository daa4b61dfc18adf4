"""Eclipse, GSLIB and ESRI files mean here what they mean to the programs that write them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dolfinx_slod.errors import SLODValueError, SLODWarning

K = np.array([[10, 20, 30], [40, 50, 60]])
ESRI = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\n"
COLUMN = "10\n20\n30\n40\n50\n60\n"
DECK = """\
RUNSPEC
TITLE
PERMX 1/2 of the field
DIMENS
 3 1 2 /
WELLDIMS
 2 1* 3 /
START
 1 'JAN' 2020 /
GRID
NOECHO
INCLUDE
 '../grid/faults--new.inc' /
COORD
 48*0 /
PERMX   -- in mD / layer
-- 9 9 9
 10 2*20
 4.0D1,50 60/ the rest is 7 ignored
COPY
 PERMX PERMY /
 'PERMX' 'PERMZ' /
/
MULTIPLY
 PERMZ 0.5 /
 PERMZ 4 1 2 1 1 2 2 /
 PERMY 3 6* /
/
BOX
 3 3 1 1 1 2 /
PERMX
 30 66 /
ADD
 PERMY 1 /
/
ENDBOX
EQUALS
 PORO 0.25 /
/
CARFIN
 'LOCAL' 1 1 1 1 1 1 2 1 1 /
PERMX
 2*0 /
ENDFIN
END
PERMX
 6*0 /
"""


@pytest.mark.parametrize(
    ("field", "layers"),
    [
        ("PERMX", [[10, 20, 30], [40, 50, 66]]),
        ("permy", [[10, 20, 21], [120, 150, 61]]),
        ("PERMZ", [[5, 10, 10], [80, 100, 30]]),
        ("PORO", [[0.25] * 3] * 2),
    ],
)
def test_a_deck_gives_the_values_after_all_edits(read, field, layers):
    assert read(DECK, field=field).tolist() == [[layer] for layer in layers]
    assert read(DECK, field=field, shape=(2, 3)).tolist() == layers


@pytest.mark.parametrize(
    "text",
    [
        "PERMX\n2*10 30\n40 2*60\n/\n",
        "permx 2*10 30\n40 2*60 /",
        "SPECGRID\n3 2 1 1 F /\nPERMX\n10 10 30 40 60 60 /",
        "2*10 30 40 2*60 /",
        " 2*10.0, 30.0, 40.0, 2*60.0",
    ],
)
def test_a_single_keyword_needs_no_field(read, text):
    assert read(text, shape=(2, 3)).tolist() == [[10, 10, 30], [40, 60, 60]]


def test_a_later_include_may_change_the_values(read):
    with pytest.warns(SLODWarning, match="INCLUDE in line 3 is not read"):
        assert read("PERMX\n2*5 /\nINCLUDE\n'edits.inc' /", shape=(2,)).tolist() == [5, 5]


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        (DECK, None, "one of 'PERMX', 'PERMY', 'PERMZ', 'PORO', or"),
        ("PERMX\n6*1 /", None, "Pass `shape`"),
        ("DIMENS\n3 2 1 /\nPERMX\n6*1 /", (3, 2), r"shape \(2, 3\), but `shape` is"),
        ("DIMENS\n3 2 /\nPERMX\n6*1 /", None, "DIMENS in line 1 needs 3 positive integers"),
        ("DIMENS\n3 2 1 /\nINCLUDE\n'perm.inc' /", None, "no Eclipse keyword.*includes"),
        ("PERMX\n5*1 /", (2, 3), "PERMX in line 1 has 5 values for 6 cells"),
        ("PERMX\n5*1 6", (2, 3), "no closing slash"),
        ("PERMX\n6*1 /\n2 3 /", (2, 3), "values after its slash"),
        ("PERMX\n4*1\n2* /", (2, 3), r"Line 3 holds 2\* defaults"),
        ("PERMX\n4*1\n2 l.5 /", (2, 3), "Line 3 holds 'l.5'"),
        ("BOX\n1 3 1 1 1 1 /\nPERMX\n3*1 /", (2, 3), "without a value in 3 cells"),
        ("BOX\n1 4 1 1 1 1 /\nPERMX\n4*1 /", (2, 3), "does not lie in a grid"),
        ("DIMENS\n3 2 1 /\nMULTIPLY\nPERMX 2 /\n/", None, "without a value in 6 cells"),
        ("PERMX\n6*1 /\nMULTIREG\nPERMX 2 1 M /\n/", (2, 3), "MULTIREG in line 3 .* not supported"),
        ("PERMX\n6*1 /\nMULTIPLY\nPERMX 2 /", (2, 3), "does not end with a slash"),
        ("title\n1\nperm\n" + COLUMN, None, "Pass `shape` for its 6 cells"),
        ("title\n1\nperm\n" + COLUMN, (2, 2), "6 values of each variable, .* needs 4"),
        ("title\n1\nperm\n" + COLUMN, (3,), "'perm 0', 'perm 1'.*realization"),
        ("title\n1\nperm\nporo\n1 2\n", (1,), "Line 4 is not a number"),
        ("title\n2\nperm\nporo\n1 2\n3\n", (2,), "Line 6 has 1 values"),
        ("title\n2\nperm\nporo\n1 2\n3 4\n", (2,), "'perm', 'poro'"),
        (ESRI + "1 2 3\n4 5\n", None, "2 rows of 3 values, but 5"),
        (ESRI + "1 2 3\n4 5 6\n", (3, 2), r"shape \(2, 3\), but `shape` is"),
        (ESRI.replace("nrows 2\n", "") + "1 2 3\n", None, "needs a line `nrows`"),
    ],
)
def test_faulty_files(read, text, shape, message):
    with pytest.raises(SLODValueError, match=message):
        read(text, shape=shape)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("made up\n1\nperm\n" + COLUMN, {"shape": (2, 3)}),
        ("\n1\nperm\n" + COLUMN, {"shape": (2, 3)}),
        ("3 2 1\n1\n2D_perm\n" + COLUMN, {"shape": (2, 3)}),
        ("SGSIM\n1 3 2 1 0.5 0.5 0.5 1 1 1\nvalue\n" + COLUMN, {}),
        ("grid (3x2x1)\n1\nperm\n" + COLUMN, {}),
        (
            "t\n2\nporo\nperm\n" + "".join(f".2 {k}\n" for k in K.flat),
            {"shape": (2, 3), "field": 1},
        ),
        ("t\n1\nperm\n" + "7\n" * 6 + COLUMN, {"shape": (2, 3), "field": "perm 1"}),
        ("t\n3\nXlocation\nYlocation\nk\n0 1 40\n0 0 10\n1 0 20\n1 1 50\n2 1 60\n2 0 30\n", {}),
    ],
)
def test_gslib(read, text, options):
    assert_array_equal(read(text, **options), K)


def test_gslib_marks_missing_values_by_their_size(read):
    assert_array_equal(read("t\n1\nk\n1\n-1e21\n1e30\n", shape=(3,)), [1, np.nan, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        ESRI + "40 50 60\n10 20 30\n",
        ESRI + "40 50\n60 10 20 30",
        ESRI.upper().replace("CORNER", "CENTER").replace(" ", "\t") + " 40,0 50 60\n 10 20 30\n",
        ESRI.replace("cellsize 10", "dx 10\ndy 5") + "40 50 60\n10 20 30\n",
    ],
)
def test_the_first_row_of_an_esri_raster_is_north(read, text):
    assert_array_equal(read(text), K)


@pytest.mark.parametrize(
    ("header", "mark"),
    [
        ("", "-9999"),
        ("NODATA_value 0\n", "0.0"),
        ("NODATA_value nan\n", "nan"),
        ("nodata_value -3.4028234663852886e+38\n", "-3.402823e+38"),
    ],
)
def test_no_data_becomes_nan(read, header, mark):
    values = read(f"{ESRI}{header}{mark} 50 60\n1e-15 20 30\n")
    assert_array_equal(values, [[1e-15, 20, 30], [np.nan, 50, 60]])
