"""Any grid that is written in a format, by that format's own rules, is read back exactly."""

import gzip
from itertools import groupby

import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from PIL import Image

from dolfinx_slod.io.grids import read_grid

# Each writer returns the options that its file needs.


def write_list(file, grid):
    np.savetxt(file, grid.reshape(-1, grid.shape[-1]))
    return {"shape": grid.shape}


def write_pandas(file, grid):
    lines = ["," + ",".join(map(str, range(grid.shape[1])))]
    lines += [",".join(map(repr, [j, *row])) for j, row in enumerate(grid.tolist())]
    file.write_text("\n".join(lines))


def write_r(file, grid):
    lines = [" ".join(f'"V{i + 1}"' for i in range(grid.shape[1]))]
    lines += [f'"{j + 1}" ' + " ".join(map(repr, row)) for j, row in enumerate(grid.tolist())]
    file.write_text("\n".join(lines))


def write_points(file, grid):
    coordinates = 5e5 + 0.1 * np.indices(grid.shape)[::-1].reshape(grid.ndim, -1)
    table = np.random.default_rng(0).permutation(np.column_stack([*coordinates, grid.ravel()]))
    np.savetxt(file, table, delimiter=",", header=",".join([*"xyz"[: grid.ndim], "value"]))


def write_spe10(file, grid):
    values = np.ravel([grid + 1, grid + 2, grid]).tolist()
    lines = ["\t".join(map(repr, values[i : i + 6])) for i in range(0, len(values), 6)]
    file.write_text("\n".join(lines))
    return {"shape": grid.shape, "field": "kz"}


def write_eclipse(file, grid):
    nx, ny, nz = (*grid.shape[::-1], 1)[:3]
    runs = [f"{len(list(run))}*{value!r}" for value, run in groupby(grid.ravel().tolist())]
    values = " -- a run\n".join(run.removeprefix("1*") for run in runs)
    file.write_text(f"DIMENS\n{nx} {ny} {nz} /\nPORO\n{grid.size}*0.2 /\nPERMX\n{values} /\n")
    return {"field": "PERMX"}


def write_gslib(file, grid):
    table = np.column_stack([np.ones(grid.size), grid.ravel()])
    np.savetxt(file, table, header="title\n2\nporo\nperm", comments="")
    return {"shape": grid.shape, "field": "perm"}


def write_esri(file, grid):
    ny, nx = grid.shape
    header = f"ncols {nx}\nnrows {ny}\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -1e30"
    np.savetxt(file, grid[::-1], header=header, comments="")


def write_raw(file, grid):
    grid.astype(">f8").tofile(file)
    return {"shape": grid.shape, "dtype": ">f8"}


def write_tiff(file, grid):
    tifffile.imwrite(file, np.flip(grid, -2), photometric="minisblack", compression="zlib")


def write_imagej(file, grid):
    axes = {"axes": "ZYX"[-grid.ndim :]}
    tifffile.imwrite(file, np.flip(grid, -2), imagej=True, byteorder=">", metadata=axes)


def write_image(file, grid):
    Image.fromarray(grid[::-1]).save(file)


# By the name of the file: its writer, its most axes and the type of its values.
FORMATS = {
    "list.txt": (write_list, 3, "f8"),
    "pandas.csv": (write_pandas, 2, "f8"),
    "r.txt": (write_r, 2, "f8"),
    "points.csv": (write_points, 3, "f8"),
    "spe10.dat": (write_spe10, 3, "f8"),
    "eclipse.grdecl": (write_eclipse, 3, "f8"),
    "gslib.out": (write_gslib, 3, "f8"),
    "esri.asc": (write_esri, 2, "f8"),
    "grid.npy": (np.save, 3, "f8"),
    "grid.npz": (np.savez_compressed, 3, "f8"),
    "grid.mat": (lambda file, grid: scipy.io.savemat(file, {"k": grid}), 3, "f8"),
    "volume.raw": (write_raw, 3, "f8"),
    "stack.tif": (write_tiff, 3, "f8"),
    "imagej.tif": (write_imagej, 3, "u2"),
    "image.png": (write_image, 2, "u2"),
    "image.bmp": (write_image, 2, "u1"),
    "image.gif": (write_image, 2, "u1"),
}


@pytest.mark.parametrize("name", FORMATS)
@settings(deadline=None, derandomize=True, max_examples=25)
@given(data=st.data(), compress=st.booleans())
def test_round_trip(tmp_path_factory, name, data, compress):
    write, most_axes, dtype = FORMATS[name]
    shapes = array_shapes(min_dims=2, max_dims=most_axes, min_side=2, max_side=6)
    elements = st.floats(-1e20, 1e20) if dtype == "f8" else None
    grid = data.draw(arrays(dtype, shapes, elements=elements))
    file = tmp_path_factory.getbasetemp() / name
    options = write(file, grid) or {}
    if compress:
        content = gzip.compress(file.read_bytes())
        file = file.with_name(name + ".gz")
        file.write_bytes(content)
    assert_array_equal(read_grid(file, **options), grid.astype(float), strict=True)
