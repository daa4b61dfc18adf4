"""What could change a grid is honoured or refused by name, and any text is dealt with quickly."""

import contextlib
import gzip
import itertools
import struct
import warnings

import numpy as np
import pytest
import tifffile

import dolfinx_slod as slod
from dolfinx_slod.io.grid_formats import limits

K = np.arange(1.0, 7).reshape(2, 3)
SIZE = "DIMENS\n3 2 1 /\n"
PERMX = f"{SIZE}PERMX\n1 2 3 4 5 6 /\n"
COLUMN = "1\nk\n1\n2\n3\n4\n5\n6\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "grid.dat").write_text(text)
        return slod.read_grid(tmp_path / "grid.dat", **options)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{SIZE}PERMX measured in cores\n1 2 3 4 5 6 /\nPORO\n6*0.2 /\n", K),
        (f"{PERMX}MULTIPLY to fit the wells\nPERMX 10 /\n/\n", 10 * K),
        (f"{PERMX}SKIP100\nMULTIPLY\nPERMX 2 /\nENDSKIP\nADD\nPERMX 1 /\n/\n", K + 1),
        (f"{PERMX}SKIP300\nMULTIPLY\nPERMX 2 /\n/\nENDSKIP\n", 2 * K),
        (f"{SIZE}PERMX\n1 2 3\nSKIP\n7 8 9\nENDSKIP\n4 5 6 /\n", K),
        (f"{PERMX}MULTIPLY\nPERMX 2 /\n//\nADD\nPERMX 1 /\n/\n", 2 * K + 1),
        (f"{PERMX}ENDINC\nADD\nPERMX 1 /\n/\n", K),
        (f"{PERMX}RPTGRID\n'PERMX' /\n", K),
    ],
)
def test_eclipse_is_read_as_a_simulator_reads_it(read, text, expected):
    np.testing.assert_array_equal(read(text, field="PERMX"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SIZE}PERMX measured\n1 2 3 4 5 6 /\nPORO\n6*0.2 /\n", "Set `field`"),
        (f"{SIZE}PERMX\nvalues.txt /\n", "Line 4 holds 'values.txt'"),
        (f"{SIZE}MULTX\n6*2 /\nEDIT\nMULTX\n6*3 /\n", "MULTX in line 6 multiplies"),
        (f"{PERMX}MULTPLY\n'PERMX' 2 /\n/\n", "MULTPLY in line 5 is unknown"),
        (f"{PERMX}AQUNUM\n1 1 1 1 10 10 0.2 500 /\n/\n", "AQUNUM"),
        (
            "DIMENS\n500 500 10 /\nPERMX\n2500000*1 /\nMULTIPLY\n" + "PERMX 1 /\n" * 20000 + "/\n",
            "edits change more",
        ),
        ("1" * 30000 + "x\n1 2\n3 x\n", "not a number"),
    ],
    ids=range(7),
)
def test_what_is_not_understood_is_named(read, text, message):
    with pytest.raises(slod.SLODError, match=message):
        read(text)


@pytest.mark.parametrize(
    "head", ["3 2 1\n", "3 2 1 0 0 0 1 1 1\n", "a field\ngrid\n3 2\n0.0 0.0\n1.0 1.0\n"]
)
def test_gslib_headers_state_the_shape(read, head):
    np.testing.assert_array_equal(read(head + COLUMN), K)
    with pytest.raises(slod.SLODError, match="shape"):
        read(head + COLUMN, shape=(3, 2))


def test_sgems_marks_missing_values(read):
    values = read("field (3x2x1)\n" + COLUMN.replace("\n4\n", "\n-9966699\n"))
    np.testing.assert_array_equal(values, np.where(K == 4, np.nan, K))


def test_what_would_take_long_or_fill_the_memory_is_refused(read, tmp_path, monkeypatch):
    (tmp_path / "blank.gz").write_bytes(gzip.compress(b"1 2" + b" \n" * 2**22, 1))
    with pytest.raises(slod.SLODError, match="empty lines"):
        slod.read_grid(tmp_path / "blank.gz")
    monkeypatch.setattr(limits, "spare_memory", lambda: 2e9)
    with pytest.raises(slod.SLODError, match="more than is free"):
        read("PERMX\n134217728*1.0 /\n", shape=(512, 512, 512))


def test_any_text_gives_a_grid_or_a_refusal(read):
    words = [
        "PERMX",
        "MULTIPLY",
        "COPY",
        "BOX",
        "SKIP",
        "ENDSKIP",
        "DIMENS",
        "grid",
        "ncols",
        "k",
        "/",
        "//",
        "--",
        "#",
    ]
    words += [
        "1",
        "2",
        "3",
        "2*",
        "3*1",
        "1e",
        "1,5",
        "-",
        "'",
        '"',
        ";",
        "nan",
        "9" * 5000,
        *"\n\n\n\n\n\n",
    ]
    rng = np.random.default_rng(0)
    starts = itertools.cycle(["", SIZE, PERMX, "3 2 1\n", "title\ngrid\n"])
    grids = 0
    for start in itertools.islice(starts, 1500):
        text = start + " ".join(words[k] for k in rng.integers(len(words), size=rng.integers(25)))
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(slod.SLODError):
            grids += read(text).dtype == float
    assert 100 < grids < 1400


@pytest.fixture
def tiff(tmp_path):
    def tiff(values, *tags, shape=None, **options):
        tifffile.imwrite(
            tmp_path / "map.tif", values, photometric="minisblack", extratags=tags, **options
        )
        return slod.read_grid(tmp_path / "map.tif", shape=shape)

    return tiff


@pytest.mark.parametrize("bits", [2, 4])
def test_labels_of_a_few_bits_are_as_stored(bits, tmp_path):
    labels = np.array([[0, 1, 2, 3]])
    data = np.packbits(np.unpackbits(labels.astype(np.uint8).T, axis=1)[:, -bits:]).tobytes()
    tags = {256: 4, 257: 1, 258: bits, 259: 1, 262: 1, 273: 8, 278: 1, 279: len(data)}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    content = (
        b"II*\0"
        + struct.pack("<I", 12)
        + data.ljust(4, b"\0")
        + struct.pack("<H", 8)
        + entries
        + bytes(4)
    )
    (tmp_path / "labels.tif").write_bytes(content)
    np.testing.assert_array_equal(slod.read_grid(tmp_path / "labels.tif"), labels)


def transformation(north, shear=0):
    return 34264, "d", 16, (1, shear, 0, 0, 0, north, 0, 0, *[0] * 7, 1)


def test_a_geotiff_is_scaled_and_turned_north_up(tiff):
    items = "".join(
        f'<Item sample="0" role="{role}">{value}</Item>'
        for role, value in (("scale", 0.5), ("offset", 7))
    )
    metadata = 42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"
    np.testing.assert_array_equal(
        tiff(K.astype(np.int16), metadata, transformation(-1)), K[::-1] / 2 + 7
    )
    np.testing.assert_array_equal(tiff(K, transformation(1)), K)
    with pytest.raises(slod.SLODError, match="rotated"):
        tiff(K, transformation(-1, 0.3))


def test_bands_are_a_volume_if_the_shape_says_so(tiff):
    volume = np.arange(30.0).reshape(5, 2, 3)
    np.testing.assert_array_equal(
        tiff(volume, shape=(5, 2, 3), planarconfig="separate"), volume[:, ::-1]
    )


def test_a_mask_and_sparse_tiles_are_refused_by_name(tiff, tmp_path):
    tiles = iter([np.ones((16, 16)), None])
    tifffile.imwrite(tmp_path / "sparse.tif", tiles, shape=(16, 32), dtype=float, tile=(16, 16))
    with pytest.raises(slod.SLODError, match="sparse"):
        slod.read_grid(tmp_path / "sparse.tif")
    with tifffile.TiffWriter(tmp_path / "masked.tif") as writer:
        writer.write(K)
        writer.write(K > 2, photometric="mask", subfiletype=4)
    with pytest.raises(slod.SLODError, match="mask"):
        slod.read_grid(tmp_path / "masked.tif")
