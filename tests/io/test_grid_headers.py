"""Coordinates place the values, and a header that could change them is honoured or refused."""

from io import BytesIO

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import dolfinx_slod as slod

GRID = np.array([[7.5, 0.25, 12, 3], [40, 9, 1.5, 88], [6, 21, 0.5, 17]])
ROWS = "\n".join(" ".join(map(str, row)) for row in GRID)
LIST = "\n".join(map(str, GRID.ravel()))


def points(layout, order=None):
    """A line for each cell, in which y runs fastest unless another order is given."""
    cells = [(i, j) for i in range(4) for j in range(3)]
    cells = cells if order is None else [cells[k] for k in order]
    return "\n".join(layout.format(x=10 + 2 * i, y=47.5 + j, k=GRID[j, i]) for i, j in cells)


TABLES = {
    "lat,lon,k": "{y},{x},{k}",
    "Latitude (deg);Longitude (deg);k": "{y};{x};{k}",
    "row,col,k": "{y},{x},{k}",
    "k\tUTM Y\tUTM X": "{k}\t{y}\t{x}",
    '"k","Points:0","Points:1","Points:2"': "{k},{x},{y},0",
    "x,y,k,rock": "{x},{y},{k},silty sand",
    "Well field\n3\nUTM X\nUTM Y\nk": "{x} {y} {k}",
    "Well field\n3\nk\nNorthing\nEasting": "{k} {y} {x}",
    "12\n4\nX\nY\nZ\nk": "{x} {y} 0 {k}",
}


@pytest.mark.parametrize("header", TABLES)
@pytest.mark.parametrize("options", [{}, {"field": "k"}, {"shape": (3, 4)}])
def test_named_coordinates_place_the_values(read, header, options):
    for order in (None, np.random.default_rng(0).permutation(12)):
        assert_array_equal(read(f"{header}\n{points(TABLES[header], order)}", **options), GRID)


@pytest.mark.parametrize("header", ["k,along,across", "Site\n3\nk\nalong\nacross"])
def test_coordinates_of_unknown_names_are_never_values(read, header):
    with pytest.warns(slod.SLODWarning, match=r"'along', 'across'.*coordinates x, y"):
        assert_array_equal(read(f"{header}\n" + points("{k},{x},{y}")), GRID)


def test_columns_with_names_of_their_own_may_be_fields(read):
    text = "porosity perm\n" + "\n".join(f"{k / 100} {k}" for k in GRID.ravel())
    with pytest.warns(slod.SLODWarning, match="`field`"):
        read(text)
    assert_array_equal(read(text, field="perm", shape=(3, 4)), GRID)


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("INTERNAL FACTOR 2.5 IPRN 0", "MODFLOW"),
        ("north: 3\nsouth: 0\neast: 4\nwest: 0\nrows: 3\ncols: 4\nnull: 88", "GRASS"),
        ("DSAA\n4 3\n0 3\n0 2\n0.25 88", "Surfer"),
        ("! A map\n@rock HEADER, GRID, 4\n15, 1e30, , 7, 1\n3, 4, 0, 3, 0, 2\n0, 0, 0\n@", "ZMAP"),
        ("Permeability\nscale_factor = 0.01", "a factor"),
        ("nodata;88", "mark for no data"),
    ],
)
def test_a_header_that_would_change_the_values_is_refused_by_name(read, header, name):
    with pytest.raises(slod.SLODError, match=name):
        read(f"{header}\n{ROWS}")


def test_words_may_follow_the_count_of_a_gslib_file(read):
    assert_array_equal(read(f"Rock\n1 column of data\nk\n{LIST}", shape=(3, 4)), GRID)


@pytest.mark.parametrize(
    ("edits", "factor"),
    [
        ("RPTGRID\nPERMX PORO /", 1),
        ("MULTIPLY\n'PERMX  ' 4 /\n/", 4),
        ("MULTIPLY\nPERMX 4 4* 2 3 /\n/", [[1], [4], [4]]),
    ],
)
def test_eclipse_reports_padded_names_and_partly_stated_boxes(read, edits, factor):
    deck = f"DIMENS\n4 1 3 /\nPERMX\n{ROWS} /\n{edits}\n"
    assert_array_equal(read(deck, field="PERMX")[:, 0], GRID * factor)


def tiff(values, **options):
    tifffile.imwrite(file := BytesIO(), values[::-1], metadata=None, **options)
    return file.getvalue()


def test_a_rounded_mark_for_no_data_is_recognized(read):
    values = np.where(GRID == 9, np.finfo("f4").min, GRID).astype("f4")
    content = tiff(values, extratags=[(42113, "s", 0, "-3.40282e+38")])
    assert_array_equal(read(content, "a.tif"), np.where(GRID == 9, np.nan, GRID))


def test_an_imagej_calibration_is_applied_or_refused(read):
    pixels = (4 * GRID + 100).astype("u2")
    line, curve = (f"ImageJ=1.54\ncf={kind}\nc0=-25\nc1=0.25\nvunit=mD\n" for kind in (0, 4))
    assert_array_equal(read(tiff(pixels, description=line), "a.tif"), GRID)
    with pytest.raises(slod.SLODError, match="no straight line"):
        read(tiff(pixels, description=curve), "a.tif")


@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        ("cp1252", "Größe in µm²"),
        ("cp1251", "Проницаемость"),
        ("gbk", "渗透率"),
        ("cp932", "浸透率"),
    ],
)
@pytest.mark.parametrize("end", ["", "\n"])
def test_a_title_in_any_code_page_is_dropped(read, encoding, title, end):
    assert_array_equal(read(f"{title}\n{ROWS}{end}".encode(encoding)), GRID)


@pytest.mark.parametrize(
    ("minus", "encoding"), [("−", "utf-8"), ("–", "utf-8"), ("−", "utf-16"), ("–", "cp1252")]
)
def test_a_first_value_with_a_typeset_minus_is_no_title(read, minus, encoding):
    assert_array_equal(read((minus + LIST).encode(encoding)), [-GRID[0, 0], *GRID.ravel()[1:]])
