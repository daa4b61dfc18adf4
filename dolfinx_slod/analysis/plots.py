"""The pictures of studies. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_slod.analysis.fits import Fit
from dolfinx_slod.analysis.harmonic import ROUNDING
from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODError, SLODValueError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Hollow markers of different shapes, so that a curve shows through one that covers it.
_MARKERS = "os^Dv<>"
#: The opacity of what the mesh does not resolve, and of bands.
_PALE = 0.25
#: A curve has about so many markers.
_MARKS = 8
#: The pixels along each side of a map.
_PIXELS = 600


class Panels:
    """The three panels of a study, with the colour and marker of the next one to be drawn.

    Attributes:
        figure: Their figure.
    """

    def __init__(self, figure: "Figure | None") -> None:
        """Use a new figure, an empty one, or one that has the panels already."""
        self.figure = _checked_figure(figure, size=(12, 3.8), panels=(0, 3))
        axes: list[Axes] = self.figure.axes or list(self.figure.subplots(1, 3))
        self._spectrum, self._decay, self._sigma = axes
        self._number = sum(line.get_gid() == "sigma" for line in self._sigma.lines)
        self._colour = f"C{self._number}"
        self._marker = _MARKERS[self._number % len(_MARKERS)]
        self._label_axes()

    def eigenvalues(self, values: Floats, band: Floats | None = None) -> None:
        """Draw the λ_k as a curve. A `band` has a row for its lower and its upper edge."""
        self._curve(self._spectrum, _visible(values))
        self._band(self._spectrum, np.arange(len(values)), band)

    def singular_values(self, values: Floats, band: Floats | None = None) -> None:
        """Draw those of the restriction as a curve, beside the interior norms."""
        self._curve(self._decay, values)
        self._band(self._decay, np.arange(len(values)), band)

    def interior_norms(self, values: Floats, resolved: int, band: Floats | None = None) -> None:
        """Draw the norms as dots, which are pale from mode `resolved` on."""
        k = np.arange(len(values))
        shown = _visible(values)
        style = self._hollow(size=2.5)
        style.update(linestyle="none", markeredgewidth=0.6)
        self._decay.plot(k[:resolved], shown[:resolved], **style)
        self._decay.plot(k[resolved:], shown[resolved:], alpha=_PALE, **style)
        self._band(self._decay, k, band)

    def sigma(
        self,
        layers: Ints,
        values: Floats,
        resolved: int,
        label: str | None,
        band: Floats | None = None,
    ) -> None:
        """Draw σ, which is pale beyond `resolved` layers."""
        shown = np.where(values > 0, values, np.nan)
        style = self._hollow(size=7)
        self._sigma.plot(layers, shown, alpha=_PALE, gid="sigma", **style)
        self._sigma.plot(layers[:resolved], shown[:resolved], label=label, **style)
        self._band(self._sigma, layers, band)
        if values.any():
            self._sigma.set_yscale("log")
        if label is not None:
            self._sigma.legend(fontsize="small")

    def fits(self, modes: Fit, sigma: Fit, layers: Ints) -> None:
        """Draw both laws as dashed lines, over the values that they rest on."""
        for axes, fit, first in ((self._decay, modes, 0), (self._sigma, sigma, layers[0])):
            if not np.isnan(fit.rate):
                x = np.linspace(first, first + fit.points - 1, 200)
                axes.plot(x, fit(x), "--", color=self._colour, linewidth=1, gid="fit")

    def _curve(self, axes: "Axes", values: Floats) -> None:
        """A line whose markers lie between those of the earlier studies."""
        step = max(len(values) // _MARKS, 1)
        first = self._number * step // 3 % step
        axes.plot(values, markevery=(first, step), linewidth=1.2, **self._hollow(size=6))

    def _band(self, axes: "Axes", x: Ints, band: Floats | None) -> None:
        if band is not None and band.any():
            low, high = band
            shown = low > ROUNDING * high.max()
            axes.fill_between(x, low, high, shown, color=self._colour, alpha=_PALE, linewidth=0)

    def _hollow(self, size: float) -> dict[str, Any]:
        return {"color": self._colour, "marker": self._marker, "ms": size, "fillstyle": "none"}

    def _label_axes(self) -> None:
        self._spectrum.set(title=r"Steklov eigenvalue $\lambda_k$", xlabel="mode $k$", yscale="log")
        self._decay.set(
            title="Interior norm (dots), singular value (line)",
            xlabel="mode $k$ (dashed: fit; pale: not resolved)",
            yscale="log",
        )
        self._sigma.set(title=r"$\sigma_T$", xlabel=r"layers $\ell$")
        self._sigma.locator_params(axis="x", integer=True, min_n_ticks=1)


def draw_map(
    figure: "Figure | None", centres: Floats, sigma: Floats, box: Floats, title: str
) -> "Figure":
    """Colour the `box` by the σ of the nearest centre; in 3D, its slice through the largest."""
    figure = _checked_figure(figure, size=(5.4, 4.4), panels=(0,))
    worst = centres[sigma.argmax()]
    low, high = box
    pixels = np.tile(worst, (_PIXELS, _PIXELS, 1))
    pixels[..., 0] = np.linspace(low[0], high[0], _PIXELS)
    pixels[..., 1] = np.linspace(low[1], high[1], _PIXELS)[:, None]
    _, nearest = KDTree(centres).query(pixels)

    axes = figure.subplots()
    extent = (low[0], high[0], low[1], high[1])
    scale = "log" if sigma.any() else "linear"
    image = axes.imshow(sigma[nearest], origin="lower", extent=extent, norm=scale)
    figure.colorbar(image, label=r"$\sigma_T$")
    if len(worst) == 3:
        title += f", at z = {worst[2]:.3g}"
    axes.set(title=title, xlabel="x", ylabel="y")
    return figure


def _checked_figure(
    figure: "Figure | None", size: tuple[float, float], panels: tuple[int, ...]
) -> "Figure":
    """The user's figure, or a new one. That is pyplot's, which notebooks and windows show."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise SLODError("Plots need matplotlib. Install it, or use `write_csv`.") from error
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    if not isinstance(figure, Figure) or len(figure.axes) not in panels:
        earlier = ", or one that `plot` returned" if any(panels) else ""
        raise SLODValueError(f"`figure` must be an empty Figure{earlier}.")
    return figure


def _visible(values: Floats) -> Floats:
    """The values, with gaps where they are rounding error."""
    return np.where(values > ROUNDING * values.max(), values, np.nan)
