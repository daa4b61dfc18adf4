"""The Gmsh demo's reader of Gmsh files."""

import struct

import basix
import numpy as np
import pytest
from demo_gmsh import InputError, read_msh
from dolfinx import mesh

from dolfinx_slod.fem.compat import cell_nodes

SQUARE = "000 200 220 020"
CUBE = f"{SQUARE} 002 202 222 022"

#: By Gmsh's element type: the cell, its degree, and twice its reference nodes in Gmsh's order.
ELEMENTS = {
    2: ("triangle", 1, "000 200 020"),
    9: ("triangle", 2, "000 200 020 100 110 010"),
    3: ("quadrilateral", 1, SQUARE),
    10: ("quadrilateral", 2, f"{SQUARE} 100 210 120 010 110"),
    4: ("tetrahedron", 1, "000 200 020 002"),
    11: ("tetrahedron", 2, "000 200 020 002 100 110 010 001 011 101"),
    5: ("hexahedron", 1, CUBE),
    12: (
        "hexahedron",
        2,
        f"{CUBE} 100 010 001 210 201 120 221 021 102 012 212 122 110 101 011 211 121 112 111",
    ),
}


def format_2(nodes, elements):
    """A file with nodes given as digits, and elements as (type, group, node, ...)."""
    points = [f"{i} {' '.join(node)}" for i, node in enumerate(nodes.split(), 1)]
    cells = [
        " ".join(map(str, (i, kind, 2, group, 1, *corners)))
        for i, (kind, group, *corners) in enumerate(elements, 1)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points), *points]
    lines += ["$EndNodes", "$Elements", len(cells), *cells, "$EndElements", ""]
    return "\n".join(map(str, lines)).encode()


def format_4(groups, binary):
    """A square as two surfaces, below and above its diagonal, with an edge and a spare node."""

    def row(types, *values):
        if binary:
            return struct.pack("=" + types, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *rows):
        return b"$%b\n%b%b$End%b\n" % (name, b"".join(rows), b"\n" * binary, name)

    box = row("6d", 0, 0, 0, 1, 1, 0)
    surfaces = [
        row("i", tag) + box + row(f"Q{len(own)}i", len(own), *own) + row("Qi", 1, -1)
        for tag, own in enumerate(groups, 1)
    ]
    point, curve = row("i3dQ", 1, 9, 9, 9, 0), row("i", 1) + box + row("QiQ", 1, 7, 0)
    return b"".join(
        [
            section(b"MeshFormat", b"4.1 %d 8\n" % binary, row("i", 1) * binary),
            b'$PhysicalNames\n2\n2 7 "steel"\n1 7 "edge"\n$EndPhysicalNames\n',
            section(b"Entities", row("4Q", 1, 1, 2, 0), point, curve, *surfaces),
            section(
                b"Nodes",
                row("4Q3iQ5Q", 1, 5, 1, 5, 2, 1, 0, 5, 1, 2, 3, 4, 5),
                row("15d", 9, 9, 9, 0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0),
            ),
            section(
                b"Elements",
                row("4Q", 3, 3, 1, 3),
                row("3i4Q", 1, 1, 1, 1, 1, 2, 3),
                row("3i5Q", 2, 1, 2, 1, 2, 2, 3, 4),
                row("3i5Q", 2, 2, 2, 1, 3, 2, 4, 5),
            ),
        ]
    )


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "mesh.msh").write_bytes(content)
        return read_msh(tmp_path / "mesh.msh")

    return read


def tags_from_below(file):
    midpoints = mesh.compute_midpoints(file.mesh, 2, np.arange(len(file.tags), dtype=np.int32))
    return file.tags[np.argsort(midpoints[:, 1])].tolist()


@pytest.mark.parametrize("kind", ELEMENTS)
def test_nodes_come_in_dolfinx_order(read, kind):
    cell, degree, nodes = ELEMENTS[kind]
    domain = read(format_2(nodes, [(kind, 1, *range(1, len(nodes.split()) + 1))])).mesh
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )
    x = domain.geometry.x[cell_nodes(domain)[0], : domain.geometry.dim]
    np.testing.assert_allclose(x, 2 * element.points, atol=1e-14)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("groups", "tags", "names"),
    [
        ([[7], [3]], [7, 3], {3: "3", 7: "steel"}),
        ([[], [7]], [0, 7], {0: "0", 7: "steel"}),
        ([[7, 3], [-3]], [7, 3], {3: "3", 7: "steel"}),
        ([[], []], [0, 0], {0: "0"}),
    ],
)
def test_groups_may_be_missing_and_nodes_unused(read, groups, tags, names, binary):
    file = read(format_4(groups, binary))
    assert (tags_from_below(file), file.names) == (tags, names)
    assert (len(file.mesh.geometry.x), file.mesh.geometry.dim) == (4, 2)


def test_windows_line_ends(read):
    assert tags_from_below(read(format_4([[], [7]], False).replace(b"\n", b"\r\n"))) == [0, 7]


def test_a_cell_in_two_groups_is_read_once(read):
    file = read(format_2(SQUARE, [(2, 5, 1, 2, 3), (2, 4, 1, 2, 3), (2, 4, 1, 3, 4)]))
    assert tags_from_below(file) == [5, 4]


def test_a_surface_in_space_keeps_its_third_coordinate(read):
    assert read(format_2("000 100 011", [(2, 1, 1, 2, 3)])).mesh.geometry.dim == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        (format_4([[], []], False)[:-40], "cut short"),
        (format_2(SQUARE, [(1, 1, 1, 2)]), "no 2D or 3D cells"),
        (format_2(f"{SQUARE} 410", [(3, 1, 1, 2, 3, 4), (2, 1, 2, 5, 3)]), "quad and triangle"),
        (format_2("000 200 020 002 202 022", [(6, 1, 1, 2, 3, 4, 5, 6)]), "type wedge"),
        (format_2(SQUARE, [(2, 1, 1, 2, 9)]), "Cannot read"),
    ],
    ids=["geometry", "truncated", "lines", "mixed", "prism", "unknown node"],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)
