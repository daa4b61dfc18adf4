"""What `dolfinx-slod study` prints."""

import numpy as np

from dolfinx_slod.analysis.patch_study import PER_LAYER
from dolfinx_slod.study import EnsembleStudy, PatchStudy

#: From this error on, the method is said to fail.
_POOR = 0.1


def report(result: PatchStudy | EnsembleStudy, warned: list[str]) -> None:
    """Print the table and the rates, and one line for all that they must be read with."""
    table = result._layer_table()
    print("\nlayers  best σ    chosen σ  stability  error")
    for n, *numbers in zip(*(np.asarray(table[k]) for k in ("layers", *PER_LAYER)), strict=True):
        print("{:6}  {:.2e}  {:.2e}  {:.2e}   {:.2e}".format(n, *numbers))
    notes = list(warned)
    if isinstance(result, PatchStudy):
        print(f"\nRate of decay of σ: {result.sigma_fit}\nRate of the modes:  {result.mode_fit}")
        if np.isnan(result.mode_fit.rate) and len(result.eigenvalues) < result.resolved_modes:
            notes.append("These modes show no decay, but a larger --count may.")
        if not result.mode_fit.resolved:
            notes.append(f"The mesh resolves the first {result.resolved_modes} modes.")
    else:
        decaying = sum(not np.isnan(fit.rate) for fit in result.mode_fits)
        print(f"\nMedians of {len(result.mode_fits)} samples. The modes decay in {decaying}.")
    if not np.all(table["resolved"]):
        first = np.argmin(table["resolved"]) + 1
        notes.append(f"To resolve σ from --layers {first} on, raise --box-size and --refine.")
    if (error := np.asarray(table["error"])[-1]) > _POOR:
        notes.append(f"Whatever σ suggests, the method is {error:.0%} off with these sources.")
    if notes:
        print("Note:", *notes)
