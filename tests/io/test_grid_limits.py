"""The limit on size holds after decompression and repeats, and a refusal takes little memory."""

import gzip
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats import limits
from dolfinx_slod.io.grids import read_grid

GRID = np.arange(6, dtype=np.uint8).reshape(2, 3)
# Far more than the limit that the tests of memory set, and than a refusal may take.
BOMB = np.zeros((4096, 8192), dtype=np.uint8)
LITTLE_MEMORY = BOMB.nbytes // 4

BOMBS = {
    "a.csv.gz": lambda file: file.write_bytes(gzip.compress(BOMB, 1)),
    "a.npz": lambda file: np.savez_compressed(file, BOMB),
    "a.mat": lambda file: scipy.io.savemat(file, {"k": BOMB}, do_compression=True),
    "a.tif": lambda file: tifffile.imwrite(file, BOMB, compression="zlib"),
}


def refusal_memory(file, message, **options):
    tracemalloc.start()
    try:
        with pytest.raises(SLODValueError, match=message):
            read_grid(file, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "large.txt").open("wb") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    assert refusal_memory(tmp_path / "large.txt", "limit of 256 MiB") < LITTLE_MEMORY


@pytest.mark.parametrize("name", BOMBS)
def test_the_limit_holds_after_decompression(tmp_path, monkeypatch, name):
    BOMBS[name](tmp_path / name)
    monkeypatch.setattr(limits, "MAX_BYTES", BOMB.nbytes // 16)
    assert refusal_memory(tmp_path / name, "unpacks to more than") < LITTLE_MEMORY


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("PERMX\n999999999999*1 /", (2, 3)),
        ("PERMX\n100000000*1 100000000*2 /", (2, 3)),
        ("PERMX\n134479872*1 /", (513, 512, 512)),
        ("DIMENS\n9999 9999 9999 /\nEQUALS\nPERMX 1 /\n/", None),
        ("ncols 99999\nnrows 99999\ncellsize 1\n1 2", None),
    ],
)
def test_the_limit_holds_for_repeats_and_headers(tmp_path, text, shape):
    (tmp_path / "a.txt").write_text(text)
    memory = refusal_memory(tmp_path / "a.txt", "limit of 134,217,728 values", shape=shape)
    assert memory < LITTLE_MEMORY


@pytest.mark.parametrize(
    ("content", "name", "options"),
    [
        ("5 2 3\n4 5 6\n", "a.txt", {}),
        (GRID, "a.npy", {}),
        (Image.fromarray(GRID), "a.png", {}),
        (Image.fromarray(GRID), "a.tif", {}),
        (GRID.tobytes(), "a.raw", {"shape": (2, 3), "dtype": "u1"}),
    ],
)
def test_the_limit_on_values_is_inclusive(read, monkeypatch, content, name, options):
    monkeypatch.setattr(limits, "MAX_VALUES", 6)
    assert read(content, name, **options).shape == (2, 3)
    monkeypatch.setattr(limits, "MAX_VALUES", 5)
    with pytest.raises(SLODValueError, match="limit of 5 values"):
        read(content, name, **options)


def test_a_scan_of_512_cubed_bytes_is_admitted(tmp_path):
    file = tmp_path / "scan.raw"
    with file.open("wb") as stream:
        stream.seek(512**3 - 1)
        stream.write(b"\7")
    assert read_grid(file, shape=(512, 512, 512), dtype="uint8")[-1, -1, -2:].tolist() == [0, 7]
