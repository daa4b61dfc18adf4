"""The options of a build, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

from dolfinx_slod.errors import SLODValueError, require_choice, require_integer
from dolfinx_slod.methods.harmonics import Harmonics, RandomHarmonics, SteklovHarmonics

METHODS = ("slod", "slod-grouped", "lod", "lod-stabilized")
_HARMONICS: dict[str, Harmonics] = {
    "exact": None,
    "random": RandomHarmonics(),
    "steklov": SteklovHarmonics(),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `SLODSpace`. `layers` is `None` only where `tol` may use any number."""

    layers: int | None = 2
    tol: float | None = None
    method: str = "slod"
    harmonics: Harmonics = None
    periodic: bool = False
    progress: bool | None = None

    @classmethod
    def checked(
        cls,
        layers: int | None = None,
        tol: float | None = None,
        method: str = "slod",
        harmonics: str | Harmonics = None,
        periodic: bool = False,
        progress: bool | None = None,
    ) -> Self:
        """Fill in the defaults, and refuse what makes no sense."""
        require_choice("method", method, METHODS)
        if not isinstance(harmonics, RandomHarmonics | SteklovHarmonics | None):
            require_choice("harmonics", harmonics, _HARMONICS)
            harmonics = _HARMONICS[harmonics]
        if harmonics is not None and method.startswith("lod"):
            raise SLODValueError(
                f"method={method!r} uses no harmonic functions. Leave out `harmonics`, or use "
                "'slod' or 'slod-grouped'."
            )
        if layers is not None:
            layers = require_integer("layers", layers)
        elif tol is None:
            layers = 2
        if tol is not None:
            tol = checked_tolerance("tol", tol)
            if method != "slod" or periodic:
                raise SLODValueError(
                    "`tol` adapts each patch on its own, which needs method='slod' and "
                    "periodic=False. With the others, choose `layers`."
                )
        return cls(layers, tol, method, harmonics, bool(periodic), progress)


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options for the coarse solves, and the prefix that they take."""

    prefix: str = "slod_"
    values: Mapping[str, Any] = field(default_factory=dict)


def checked_tolerance(name: str, value: object) -> float:
    """A relative tolerance as a `float`, or a refusal."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SLODValueError(f"`{name}` is a relative error between 0 and 1, not {value!r}.")
    return float(value)
