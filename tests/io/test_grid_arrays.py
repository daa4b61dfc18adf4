"""NumPy and MATLAB files, raw volumes and gzip give their values as stored, or a refusal."""

import gzip
from io import BytesIO

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from dolfinx_slod.errors import SLODValueError

GRID = np.array([[1.5, 2000.0, 0.25], [4.0, -5.5, 6e-15]])
CLEAN = "1.5 2000 0.25\n4 -5.5 6e-15\n"


def npz(**arrays):
    stream = BytesIO()
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


def mat(variables, **options):
    stream = BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


@pytest.mark.parametrize("dtype", ["f8", ">f4", "u2", "?"])
def test_npy(read, dtype):
    stored = np.asfortranarray(np.arange(24).reshape(2, 3, 4).astype(dtype))
    values = read(stored, "grid.npy")
    assert_array_equal(values, stored.astype(float), strict=True)
    assert values.flags.writeable
    assert_array_equal(read(stored.ravel(), "list.npy", shape=(2, 3, 4)), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.array([{}, 1], dtype=object), "Python objects"),
        (GRID * 1j, "complex"),
        (np.ones((1, 1, 1, 1)), "1 to 3 axes"),
        (np.ones((0, 3)), "empty"),
        (CLEAN, "not in the .npy format"),
        ("", "empty"),
    ],
)
def test_unusable_npy(read, content, message):
    with pytest.raises(SLODValueError, match=message):
        read(content, "grid.npy")


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_field_picks_a_variable(read, name):
    def archive(**variables):
        return npz(**variables) if name == "a.npz" else mat(variables, do_compression=True)

    assert_array_equal(read(archive(unit="mD", dx=2.0, k=GRID), name), GRID)
    both = archive(dx=2.0, kx=GRID, Kz=GRID / 10)
    for field in ("Kz", "kz", 1):
        assert_array_equal(read(both, name, field=field), GRID / 10)
    for field, cause in ((None, "2 fields"), ("ky", "no field 'ky'"), (2, "no field 2")):
        with pytest.raises(SLODValueError, match=f"{cause}.*'kx', 'Kz'"):
            read(both, name, field=field)


def test_matlab_variants(read):
    assert_array_equal(read(mat({"k": GRID}, format="4"), "a.mat"), GRID)
    assert_array_equal(read(mat({"k": scipy.sparse.csc_array(GRID)}), "a.mat"), GRID)
    assert_array_equal(read(mat({"k": GRID > 1}), "a.mat"), GRID > 1)
    assert_array_equal(read(mat({"k": GRID.reshape(6, 1)}), "a.mat", shape=(2, 3)), GRID)
    assert_array_equal(read("# Created by Octave\n# name: k\n" + CLEAN, "a.mat"), GRID)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (npz(k=np.array([{}, 1], dtype=object)), "a.npz", "Python objects"),
        (npz(), "a.npz", "no array"),
        (CLEAN, "a.npz", "not in the .npz format"),
        (mat({"k": GRID * 1j}), "a.mat", "complex"),
        (mat({"rock": {"perm": GRID}}), "a.mat", "class struct"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(512), "a.mat", "save -v7"),
        (mat({"k": GRID}).replace(b"\x09\0\0\0\x30", b"\x63\0\0\0\x30"), "a.mat", "damaged"),
        (gzip.compress(CLEAN.encode())[:-6], "a.txt.gz", "cut short"),
        (gzip.compress(b""), "a.txt.gz", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_archives(read, content, name, message):
    with pytest.raises(SLODValueError, match=message):
        read(content, name)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (npz(k=GRID), "a.npz"),
        (mat({"k": GRID}, do_compression=True), "a.mat"),
        (gzip.compress(CLEAN.encode(), mtime=0), "a.txt.gz"),
    ],
    ids=["npz", "mat", "gzip"],
)
def test_a_flipped_bit_never_changes_checksummed_values(read, content, name):
    refused = 0
    for position in range(len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 1 << position % 8
        try:
            assert_array_equal(read(bytes(damaged), name), GRID)
        except SLODValueError:
            refused += 1
    assert refused > 0


def test_raw_volumes(read):
    assert read(b"\1\0\0\2", "a.raw", shape=(1, 2), dtype=">u2").tolist() == [[256, 2]]
    assert read(b"\1\0\0\2", "a.raw", shape=(1, 2), dtype="<u2").tolist() == [[1, 512]]
    like_gzip = b"\x1f\x8b\x08\0"
    assert read(like_gzip, "a.raw", shape=(4,), dtype=np.uint8).tolist() == [31, 139, 8, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "raw volume.*`dtype`"),
        ({"shape": (2, 3)}, "raw volume.*`dtype`"),
        ({"dtype": "uint8"}, "Pass `shape` for its 6 bytes"),
        ({"shape": (2, 3), "dtype": "uint16"}, "6 bytes, .* needs 12"),
        ({"shape": (2, 2), "dtype": "uint8"}, "6 bytes, .* needs 4"),
    ],
)
def test_a_raw_volume_must_be_described(read, options, message):
    with pytest.raises(SLODValueError, match=message):
        read(bytes([0, 255, 255, 255, 0, 255]), "a.raw", **options)
