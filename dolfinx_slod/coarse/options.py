"""The options of a build, checked once."""

from dataclasses import dataclass, field
from typing import Self

from dolfinx_slod.errors import SLODValueError, require_choice, require_integer, require_tolerance
from dolfinx_slod.linalg.direct import SolverOptions
from dolfinx_slod.methods.harmonics import Harmonics, RandomHarmonics, SteklovHarmonics
from dolfinx_slod.methods.table import METHODS
from dolfinx_slod.patches.sources import DEGREES

#: What `sources="auto"` aims at without `tol`.
DEFAULT_ACCURACY = 1e-3

_HARMONICS: dict[str, Harmonics] = {
    "exact": None,
    "random": RandomHarmonics(),
    "steklov": SteklovHarmonics(),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `SLODSpace`, except `coarse`.

    Attributes:
        layers: As given. With `tol` it is a cap.
        tol: The localization error to reach.
        method: A name in the table of methods.
        harmonics: How harmonic functions are represented.
        degree: The degree of the sources; `None` if they are left to the library.
        periodic: Whether to translate patches.
        progress: Whether to show a progress bar.
        solver: PETSc's options for the coarse solves.
        iterated: Whether the space is for a problem that iterates to the fine solution.
        functions: For a space that is used in its own coordinates, about how many functions it
            should have for each component, in 1D, 2D and 3D.
    """

    layers: int | None = None
    tol: float | None = None
    method: str = "slod"
    harmonics: Harmonics = None
    degree: int | None = 0
    periodic: bool = False
    progress: bool | None = None
    solver: SolverOptions = field(default_factory=SolverOptions)
    iterated: bool = False
    functions: tuple[int, int, int] | None = None

    @classmethod
    def checked(
        cls,
        *,
        layers: int | None,
        tol: float | None,
        method: str,
        harmonics: str | Harmonics,
        sources: str,
        periodic: bool,
        progress: bool | None,
        solver: SolverOptions,
    ) -> Self:
        """Refuse what makes no sense."""
        require_choice("method", method, METHODS)
        require_choice("sources", sources, (*DEGREES, "auto"))
        if not isinstance(harmonics, RandomHarmonics | SteklovHarmonics | None):
            require_choice("harmonics", harmonics, _HARMONICS)
            harmonics = _HARMONICS[harmonics]
        options = cls(
            layers=None if layers is None else require_integer("layers", layers),
            tol=None if tol is None else require_tolerance("tol", tol),
            method=str(method),
            harmonics=harmonics,
            degree=None if sources == "auto" else DEGREES.index(sources),
            periodic=bool(periodic),
            progress=progress,
            solver=solver,
        )
        options._require_fit_with_method()
        return options

    @property
    def target(self) -> float | None:
        """The error that the build measures and adapts the space to, if it does."""
        left_open = (
            self.degree is None and self.layers is None and not self.iterated and not self.functions
        )
        adaptive = METHODS[self.method].controlled and not self.periodic
        return self.tol or (DEFAULT_ACCURACY if left_open and adaptive else None)

    def _require_fit_with_method(self) -> None:
        method = METHODS[self.method]
        if self.harmonics is not None and not method.harmonics:
            raise SLODValueError(
                f"method={self.method!r} uses no harmonic functions. Leave out `harmonics`, or "
                "use 'slod' or 'slod-grouped'."
            )
        if self.degree != 0 and not method.polynomials:
            raise SLODValueError(
                f"method={self.method!r} is defined for constant sources only. Leave out "
                "`sources`, or use another method."
            )
        if self.tol is not None and (not method.controlled or self.periodic):
            raise SLODValueError(
                "`tol` adapts each patch on its own, which needs method='slod' and "
                "periodic=False. With the others, choose `layers`."
            )
