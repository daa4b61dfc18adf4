import numpy as np
import pytest
from PIL import Image

from dolfinx_slod.io.grids import read_grid


@pytest.fixture
def read(tmp_path):
    """Write text, bytes, an array or an image to a file, and read it as a grid."""

    def write_and_read(content, name="grid.txt", **options):
        file = tmp_path / name
        if isinstance(content, Image.Image):
            content.save(file)
        elif isinstance(content, np.ndarray):
            np.save(file, content)
        else:
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_grid(file, **options)

    return write_and_read
