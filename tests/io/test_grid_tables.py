"""Labels, coordinates and further fields in a table are never taken for values in silence."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dolfinx_slod.errors import SLODValueError, SLODWarning

K = [[10, 20, 30], [40, 50, 60]]
POINTS = "5,5,10\n15,5,20\n25,5,30\n5,15,40\n15,15,50\n25,15,60\n"

SAME_GRID = {
    "write.csv": '"","V1","V2","V3"\n"1",10,20,30\n"2",40,50,60\n',
    "write.csv2": '"";"V1";"V2";"V3"\n"1";10,0;20;30\n"2";40;50;60\n',
    "write.table": '"a" "b" "c"\n"1" 10 20 30\n"2" 40 50 60\n',
    "write.table unquoted": "V1\tV2\tV3\n1\t10\t20\t30\n2\t40\t50\t60\n",
    "pandas": ",0,1,2\n0,10.0,20.0,30.0\n1,40.0,50.0,60.0\n",
    "pandas with tabs": "\t0\t1\t2\n0\t10\t20\t30\n1\t40\t50\t60\n",
    "pandas with names": "Layer 3\n,x0,x1,x2\n7,10,20,30\n3,40,50,60\n",
    "pandas with a named index": "row,0,1,2\n0,10,20,30\n1,40,50,60\n",
    "pandas with an index of words": ",0,1,2\nlow,10,20,30\nhigh,40,50,60\n",
    "words on both sides": "row,a,b,c\nlow,10,20,30\nhigh,40,50,60\n",
    "a row of units": ",a,b,c\nno.,mD,mD,mD\n0,10,20,30\n1,40,50,60\n",
    "points with words": "x,y,k,rock\n" + POINTS.replace("\n", ",sand\n"),
    "points": "x,y,perm\n" + POINTS,
    "points without names": POINTS,
    "points named in a comment": "# X (m) Y (m) k (mD)\n" + POINTS.replace(",", " "),
    "points whose value is z": "x,y,z\n" + POINTS,
    "points from the north": "Easting,Northing,k\n" + "\n".join(POINTS.split()[::-1]),
    "points, value first": "k;y;x\n10;0;0\n40;1;0\n20;0;0,33\n50;1;0,33\n30;0;0,67\n60;1;0,67\n",
    "points in one layer": "x,y,z,k\n" + "\n".join(f"{p[:-3]},7{p[-3:]}" for p in POINTS.split()),
    "points from pandas": ",i,j,k\n" + "\n".join(f"{i},{p}" for i, p in enumerate(POINTS.split())),
}


@pytest.mark.parametrize("shape", [None, (2, 3)])
@pytest.mark.parametrize("kind", SAME_GRID)
def test_labels_and_coordinates_are_not_values(read, kind, shape):
    assert read(SAME_GRID[kind], shape=shape).tolist() == K


def test_a_labelled_column_is_a_list(read):
    for header in (",0", ",perm", '"","x"'):
        assert read(header + "\n0,10\n1,20\n2,30\n", shape=(3,)).tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("text", "as_it_stands", "meant"),
    [
        ("0,1,2\n10.0,20.0,30.0\n40.0,50.0,60.0\n", (3, 3), K),
        ("0,10.0,20.0,30.0\n1,40.0,50.0,60.0\n", (2, 4), K),
        ("a b c\n1 10 20 30\n2 40 50 60\n", (2, 4), K),
        ("a,b,c,\n10,20,30,0\n40,50,60,1\n", (2, 4), K),
        ("id,a,b\n1,7,8\n2,9,6\n3,5,4\n", (3, 3), [[7, 8], [9, 6], [5, 4]]),
        (
            "1 2 3\n4 5 6\n\n7 8 9\n3 2 1\n",
            (4, 3),
            [[[1, 2, 3], [4, 5, 6]], [[7, 8, 9], [3, 2, 1]]],
        ),
        ("5 6\n7 8\n# next\n9 8\n7 6\n", (4, 2), [[[5, 6], [7, 8]], [[9, 8], [7, 6]]]),
        ("0 0 7\n1 0 8\n0 1 9\n1 1 6\n", (4, 3), [[7, 8], [9, 6]]),
    ],
)
def test_an_ambiguous_table_warns_and_shape_settles_it(read, text, as_it_stands, meant):
    with pytest.warns(SLODWarning) as caught:
        values = read(text)
    assert values.shape == as_it_stands
    assert f"shape={as_it_stands}" in str(caught[0].message)
    assert f"shape={np.shape(meant)}" in str(caught[0].message)
    assert "dolfinx_slod/io" not in caught[0].filename
    assert_array_equal(read(text, shape=as_it_stands), values)
    assert read(text, shape=np.shape(meant)).tolist() == meant


def test_coordinates_as_labels_are_dropped_with_a_warning(read):
    pivot = "y,5,15,25\n5,10,20,30\n15,40,50,60\n"
    with pytest.warns(SLODWarning, match=r"dropped as labels.*shape=\(2, 3\)"):
        assert read(pivot).tolist() == K
    assert read(pivot, shape=(2, 3)).tolist() == K


def test_shape_keeps_columns_that_only_look_like_coordinates(read):
    assert read("x,y,z\n3,1,4\n1,5,9\n", shape=(2, 3)).tolist() == [[3, 1, 4], [1, 5, 9]]


def test_field_picks_a_column(read):
    points = "x y poro perm\n0 0 .1 10\n1 0 .2 20\n0 1 .3 30\n1 1 .5 40\n"
    columns = "poro perm\n.1 10\n.2 20\n.3 30\n.5 40\n"
    for text in (points, columns, points.replace("poro", "z")):
        assert read(text, shape=(2, 2), field="PERM").tolist() == [[10, 20], [30, 40]]
    for text in (points, columns):
        with pytest.raises(SLODValueError, match="one of 'poro', 'perm'"):
            read(text, shape=(2, 2))


def test_three_fields_in_turn(read):
    text = "10 20 30 40 50 60\n11 21 31 41 51 61\n1 2 3 4 5 6\n"
    with pytest.raises(SLODValueError, match="'kx', 'ky', 'kz'"):
        read(text, shape=(1, 2, 3))
    assert read(text, shape=(1, 2, 3), field="kx").tolist() == [K]
    assert_array_equal(read(text, shape=(2, 3), field="ky"), np.add(K, 1))
    assert_array_equal(read(text, shape=(2, 3), field=2), np.divide(K, 10))


def test_spe10_is_known_by_its_size(read):
    layers = "".join(f"{k} {k} {k} {k} {k} 99\n" * 2200 for k in range(85))
    values = read(layers, "spe_phi.dat")
    assert values.shape == (85, 220, 60)
    assert values[84, 219, -2:].tolist() == [84, 99]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,k\n" + POINTS[7:], {}, "3 by 2 .* the file has 5"),
        ("x,y,k\n" + POINTS.replace("25,5,", "15,5,"), {}, r"\(15.0, 5.0\) occurs more than once"),
        ("x,y,k\n" + POINTS.replace("25,", "45,"), {}, "spacing in x varies from 10 to 30"),
        ("x,y,k\n" + POINTS.replace("25,", "nan,"), {}, "not finite"),
        ("x,y,k\n" + POINTS, {"shape": (3, 2)}, r"shape \(2, 3\), but `shape` is \(3, 2\)"),
        (POINTS[7:], {"name": "a.xyz"}, "the file has 5"),
        ('"","a","b"\n"1",1,\n"2",3,\n', {}, "Line 2, column 3 is empty"),
        ("x,y,k\n0,0,\n1,0,\n", {}, "Line 2, column 3 is empty"),
        ("x,y,rock,k\n0,0,sand,1\n1,0,clay,NA\n", {}, "Line 3, column 4 holds 'NA'"),
        (",2,9\n4,5,6\n7,1,3\n", {}, "Line 1, column 1 is empty"),
        (",a,b\n0,1,2\n1,3,\n", {}, "Line 3, column 3 is empty"),
        ('"","a","b"\n"1",1,2\n"2",NA,4\n', {}, "Line 3, column 2 holds 'NA'"),
        ("poro,perm\n1,10\n2,20\n", {"shape": (2,)}, "may be two values"),
    ],
)
def test_faulty_tables(read, text, options, message):
    with pytest.raises(SLODValueError, match=message):
        read(text, **options)


def test_coordinates_without_values_give_a_warning_that_shape_settles(read):
    text = "x,y\n0.5,0.5\n1.5,0.5\n2.5,0.5\n0.5,1.5\n1.5,1.5\n2.5,1.5\n"
    with pytest.warns(SLODWarning, match=r"named as coordinates.*shape=\(6, 2\)"):
        values = read(text)
    assert_array_equal(read(text, shape=(6, 2)), values)
