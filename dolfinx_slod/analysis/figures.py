"""Figures, and maps of values on coarse cells. matplotlib is imported only when one is drawn."""

from collections.abc import Container
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from dolfinx_slod.arrays import Bools, Floats
from dolfinx_slod.errors import SLODError, SLODValueError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The pixels along each side of a map.
_PIXELS = 600


def checked_figure(
    figure: "Figure | None", size: tuple[float, float], known: Container[str] = ()
) -> "Figure":
    """The user's figure, if it has `known` panels alone, or else a new one of pyplot's."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise SLODError("Plots need matplotlib. Install it, or use `write_csv`.") from error
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if not isinstance(figure, Figure) or any(a.get_label() not in known for a in figure.axes):
        earlier = ", or one that `plot` returned" if known else ""
        raise SLODValueError(f"`figure` must be an empty Figure{earlier}.")
    return figure


def draw_maps(
    figure: "Figure | None",
    centres: Floats,
    maps: dict[str, tuple[Floats, Bools]],
    box: Floats,
    through: Floats,
) -> "Figure":
    """Colour the `box` by the value at the nearest centre; in 3D, its slice `through` a point.

    Each map has a value for each centre, and a mask of those that set the range of its colours.
    """
    figure = checked_figure(figure, size=(4.4 * len(maps), 3.9))
    low, high = box
    pixels = np.tile(through, (_PIXELS, _PIXELS, 1))
    pixels[..., 0] = np.linspace(low[0], high[0], _PIXELS)
    pixels[..., 1] = np.linspace(low[1], high[1], _PIXELS)[:, None]
    _, nearest = KDTree(centres).query(pixels)

    extent = (low[0], high[0], low[1], high[1])
    panels = figure.subplots(1, len(maps), squeeze=False)[0]
    for axes, (name, (values, typical)) in zip(panels, maps.items(), strict=True):
        image = axes.imshow(values[nearest], origin="lower", extent=extent)
        positive = values > 0
        if positive.any():
            counted = values[positive & typical if np.any(positive & typical) else positive]
            image.set_norm("log")
            image.set_clim(counted.min(), values.max())
        figure.colorbar(image, extend="neither" if typical.all() else "min")
        slice_name = f", at z = {through[2]:.3g}" if len(through) == 3 else ""
        axes.set(title=name + slice_name, xlabel="x", ylabel="y")
    return figure
