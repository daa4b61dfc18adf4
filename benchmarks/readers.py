"""Check `read_grid` against OPM's parser on generated decks, and against files that GDAL writes.

It needs `pip install opm rasterio`, which the library does not.
"""

import itertools
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import rasterio
from opm.io.ecl_state import EclipseState
from opm.io.parser import Parser

import dolfinx_slod as slod

SIZES = (4, 3, 2)
HEAD = "RUNSPEC\nDIMENS\n4 3 2 /\nMETRIC\nGRID\n"
HEAD += "DX\n24*1 /\nDY\n24*1 /\nDZ\n24*1 /\nTOPS\n12*1 /\nPORO\n24*0.2 /\n"
MILLIDARCY = 9.869232667160130e-16


def deck(rng):
    """Two arrays, and then edits with remarks, boxes and skipped parts."""

    def maybe(text, chance=0.3):
        return text if rng.random() < chance else ""

    def box():
        limits = [np.sort(rng.integers(1, n + 1, 2)) for n in SIZES]
        return " ".join(map(str, np.ravel(limits))), int(np.prod(np.diff(limits) + 1))

    def array(name, count):
        values = " ".join(map(str, rng.integers(1, 99, count)))
        return f"{name}{maybe(' in mD')}{maybe(' -- a / comment')}\n{values} /{maybe(' the end')}\n"

    def edit():
        name = rng.choice(["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE", "COPY"])
        target = rng.choice(["PERMX", "'PERMX'"])
        items = f"PERMY {target}" if name == "COPY" else f"{target} {rng.integers(2, 60)}"
        records = "".join(f" {items} {maybe(box()[0], 0.5)} /\n" for _ in range(rng.integers(1, 4)))
        return f"{name}{maybe(' a remark')}\n{records}/{maybe('/')}\n"

    def boxed():
        limits, count = box()
        return f"BOX\n{limits} /\n{array('PERMX', count)}{maybe(edit(), 0.5)}ENDBOX\n"

    def skipped():
        return f"{rng.choice(['SKIP', 'SKIP100', 'SKIP300'])}\n{edit()}ENDSKIP\n"

    parts = [rng.choice([edit, edit, boxed, skipped])() for _ in range(rng.integers(6))]
    return HEAD + array("PERMX", 24) + array("PERMY", 24) + "".join(parts)


def outcome(path, expected, **options):
    """Whether we read a file as the peer does."""
    try:
        values = slod.read_grid(path, **options)
    except slod.SLODError as refusal:
        return "called damaged" if "is damaged" in str(refusal) else "refused by name"
    return "same" if np.allclose(values, expected, rtol=1e-9, equal_nan=True) else "different"


def against_opm(folder):
    """The outcome for each of some decks."""
    for seed in range(500):
        path = folder / f"{seed}.data"
        path.write_text(deck(np.random.default_rng(seed)))
        state = EclipseState(Parser().parse(str(path)))
        expected = state.field_props().get_double_array("PERMX").reshape(SIZES[::-1]) / MILLIDARCY
        yield outcome(path, expected, field="PERMX")


def against_gdal(folder):
    """The outcome for each kind of GeoTIFF."""
    values = np.random.default_rng(0).integers(0, 4, (40, 48))
    values[:16, :16] = 0
    layouts = [
        {},
        {"tiled": True, "blockxsize": 16, "blockysize": 16},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True},
    ]
    types = [{"dtype": name} for name in ("uint8", "int16", "float32", "float64")] + [
        {"dtype": "uint8", "nbits": n} for n in (2, 4)
    ]
    packings = ("none", "lzw", "deflate", "zstd", "packbits", "lerc")
    extras = ("plain", "scaled", "no data", "mask", "south up")
    for layout, kind, packing, extra in itertools.product(layouts, types, packings, extras):
        if packing == "lerc" and "nbits" in kind:
            continue
        path = folder / "map.tif"
        transform = rasterio.Affine(2, 0, 5, 0, 2 if extra == "south up" else -2, 7)
        options = {
            "transform": transform,
            "compress": packing,
            "nodata": 3 if extra == "no data" else None,
        }
        with rasterio.open(path, "w", "GTiff", 48, 40, 1, **layout, **kind, **options) as file:
            file.write(values.astype(kind["dtype"]), 1)
            if extra == "scaled":
                file.scales, file.offsets = [0.5], [7]
            if extra == "mask":
                file.write_mask(values > 0)
        with rasterio.open(path) as file:
            expected = (
                file.read(1, masked=True).astype(float).filled(np.nan) * file.scales[0]
                + file.offsets[0]
            )
        yield outcome(path, expected if extra == "south up" else expected[::-1])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print("OPM:", dict(Counter(against_opm(Path(name)))))
        print("GDAL:", dict(Counter(against_gdal(Path(name)))))
