"""Images and TIFF stacks stand upright and keep their values, or are refused."""

from io import BytesIO

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grids import read_grid

PIXELS = np.array([[0, 10, 20], [30, 40, 255]], dtype=np.uint8)
STACK = np.arange(60, dtype=np.uint8).reshape(5, 2, 6)


def tiff(data, **options):
    stream = BytesIO()
    tifffile.imwrite(stream, data, **options)
    return stream.getvalue()


def saved(image, kind, **options):
    stream = BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def lzw_tiff(data, **options):
    """Encode each byte by its own 9-bit code after a code that clears the table."""
    raw = data.astype(data.dtype.newbyteorder(options.get("byteorder", "<"))).tobytes()
    bits = "".join(f"{256:09b}{byte:09b}" for byte in raw) + f"{257:09b}"
    strip = np.packbits([int(bit) for bit in bits]).tobytes()
    plain = tiff(data, **options)
    stream = BytesIO(plain + strip)
    with tifffile.TiffFile(stream) as file:
        tags = file.pages[0].tags
        tags["Compression"].overwrite(5)
        tags["StripOffsets"].overwrite(len(plain))
        tags["StripByteCounts"].overwrite(len(strip))
    return stream.getvalue()


def extremes(dtype):
    info = np.finfo(dtype) if np.dtype(dtype).kind == "f" else np.iinfo(dtype)
    return np.array([[info.min, 1, 2], [3, 100, info.max]], dtype=dtype)


@pytest.mark.parametrize("name", ["a.png", "a.TIF", "a.bmp", "a.gif"])
def test_the_bottom_row_of_an_image_comes_first(read, name):
    assert read(Image.fromarray(PIXELS), name).tolist() == [[30, 40, 255], [0, 10, 20]]


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P"])
def test_grey_stored_in_other_modes(read, mode):
    assert_array_equal(read(Image.fromarray(PIXELS).convert(mode), "a.png"), PIXELS[::-1])


@pytest.mark.parametrize(("dtype", "name"), [("u2", "a.png"), ("u2", "a.tif"), ("f4", "a.tif")])
def test_deep_images_keep_their_values(read, dtype, name):
    pixels = PIXELS.astype(dtype) * 256 + 1
    assert_array_equal(read(Image.fromarray(pixels), name), pixels[::-1])


def test_segmented_images(read):
    assert read(Image.fromarray(PIXELS > 25), "a.png").tolist() == [[255] * 3, [0] * 3]
    labels = Image.fromarray(np.array([[0, 1], [2, 1]], dtype=np.uint8))
    labels.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 255])
    assert read(labels, "a.png").tolist() == [[2, 1], [0, 1]]


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_an_orientation_tag_is_honoured(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 3  # Stored upside down.
    Image.fromarray(np.rot90(PIXELS, 2)).save(tmp_path / name, exif=exif)
    assert_array_equal(read_grid(tmp_path / name), PIXELS[::-1])


def test_tiff_pages_run_along_z(tmp_path):
    file, first = tmp_path / "stack.tif", Image.fromarray(PIXELS)
    first.save(file, save_all=True, append_images=[Image.fromarray(PIXELS // 2)])
    assert_array_equal(read_grid(file), [PIXELS[::-1], PIXELS[::-1] // 2])
    first.save(file, save_all=True, append_images=[Image.new("L", (1, 1))])
    with pytest.raises(SLODValueError, match="Page 2 has 1 by 1"):
        read_grid(file)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (Image.new("RGB", (2, 2), "red"), "row 1 from the top, column 1, is coloured"),
        (Image.new("LA", (2, 2), (9, 0)), "transparent"),
        ("1 2 3", "damaged"),
    ],
)
def test_unusable_images(read, content, message):
    with pytest.raises(SLODValueError, match=message):
        read(content, "a.png")


def test_a_flipped_bit_never_changes_the_pixels_of_a_png(read):
    content = saved(Image.fromarray(PIXELS), "PNG", compress_level=0)
    refused = 0
    for position in range(len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 1 << position % 8
        try:
            assert_array_equal(read(bytes(damaged), "a.png"), PIXELS[::-1])
        except SLODValueError:
            refused += 1
    assert refused > len(content) / 2


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "f2", "f4", "f8"])
def test_tiff_values_are_as_stored(read, dtype, byteorder):
    values = extremes(dtype)
    for photometric in ("minisblack", "miniswhite"):
        content = tiff(values, byteorder=byteorder, photometric=photometric)
        assert_array_equal(read(content, "a.tif"), values[::-1])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *((dtype, {}) for dtype in ("i1", "u1", "i2", "u2", "i4", "u4", "f4")),
        ("u1", {"photometric": "miniswhite"}),
        ("u2", {"photometric": "miniswhite"}),
        *((dtype, {"byteorder": ">"}) for dtype in ("u2", "i2", "f4")),
        ("f8", {}),
    ],
)
def test_lzw_values_are_as_stored(read, dtype, options):
    assert_array_equal(read(lzw_tiff(extremes(dtype), **options), "a.tif"), extremes(dtype)[::-1])


def test_a_set_bit_is_255_in_any_tiff(read):
    mask = PIXELS > 25
    for content in (tiff(mask), saved(Image.fromarray(mask), "TIFF", compression="group4")):
        assert_array_equal(read(content, "a.tif"), 255 * mask[::-1])


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_tiff_orientations_agree_with_png(read, orientation, compression):
    exif = Image.Exif()
    exif[0x0112] = orientation
    expected = read(saved(Image.fromarray(PIXELS), "PNG", exif=exif), "a.png")
    content = saved(Image.fromarray(PIXELS), "TIFF", exif=exif, compression=compression)
    assert_array_equal(read(content, "a.tif"), expected)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P"])
def test_grey_tiffs_in_other_modes(read, mode, compression):
    content = saved(Image.fromarray(PIXELS).convert(mode), "TIFF", compression=compression)
    assert_array_equal(read(content, "a.tif"), PIXELS[::-1])


def test_labels_mean_the_same_in_every_slice(read):
    colormap = np.zeros((3, 256), dtype=np.uint16)
    colormap[:, 1] = 65535  # White.
    colormap[0, 2] = 65535  # Red, which only the second slice has.
    labels = np.array([[[0, 1]], [[1, 2]]], dtype=np.uint8)
    assert_array_equal(
        read(tiff(labels, photometric="palette", colormap=colormap), "a.tif"), labels
    )


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"metadata": {"axes": "TYX"}}])
def test_imagej_stacks(read, options):
    content = tiff(STACK, imagej=True, byteorder=">", **({"metadata": {"axes": "ZYX"}} | options))
    assert_array_equal(read(content, "a.tif"), STACK[:, ::-1])


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}]
)
def test_field_picks_a_channel(read, options):
    content = tiff(np.stack([STACK, STACK + 100], axis=1), metadata={"axes": "ZCYX"}, **options)
    with pytest.raises(SLODValueError, match="'channel0', 'channel1'"):
        read(content, "a.tif")
    assert_array_equal(read(content, "a.tif", field=0), STACK[:, ::-1])
    assert_array_equal(read(content, "a.tif", field="channel1"), STACK[:, ::-1] + 100)


def test_field_picks_a_time_and_a_channel(read):
    data = np.arange(240, dtype=np.uint8).reshape(2, 5, 2, 2, 6)
    content = tiff(data, imagej=True, metadata={"axes": "TZCYX"})
    assert_array_equal(read(content, "a.tif", field="time1 channel0"), data[1, :, 0, ::-1])


@pytest.mark.parametrize("layout", ["contig", "separate"])
def test_field_picks_a_band_and_no_data_is_nan(read, layout):
    bands = np.array([[[1, 2], [3, 4]], [[5, -9999], [7, 8]]], dtype=np.float32)
    data = bands if layout == "separate" else np.moveaxis(bands, 0, -1)
    no_data = [(42113, "s", 0, "-9999")]
    content = tiff(data, photometric="minisblack", planarconfig=layout, extratags=no_data)
    assert_array_equal(read(content, "a.tif", field="band1"), [[7, 8], [5, np.nan]])


def test_imagej_signed_values_are_shifted_back(read):
    stored = np.array([[0, 32768, 65535]], dtype=np.uint16)
    content = tiff(stored, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0})
    assert read(content, "a.tif").tolist() == [[-32768, 0, 32767]]


@pytest.mark.parametrize(
    "options",
    [
        {"metadata": None},
        {"compression": "zlib"},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
    ],
)
def test_a_cut_stack_is_never_read_in_part(read, options):
    content = tiff(STACK, **options)
    refused = 0
    for length in range(1, len(content), 7):
        try:
            assert_array_equal(read(content[:length], "a.tif"), STACK[:, ::-1])
        except SLODValueError:
            refused += 1
    assert refused > 0


def test_a_page_that_links_to_itself_is_refused(read):
    content = bytearray(tiff(PIXELS, byteorder="<"))
    with tifffile.TiffFile(BytesIO(content)) as file:
        link = file.pages.next_page_offset
    content[link : link + 4] = content[4:8]
    with pytest.raises(SLODValueError, match="damaged"):
        read(bytes(content), "a.tif")
