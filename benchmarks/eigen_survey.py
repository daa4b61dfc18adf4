"""Run `eigenpairs` on seeded random problems, against ARPACK with shift-and-invert."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # MPI must start before DOLFINx is loaded.

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import numpy as np
import transient_generator
from scipy.sparse.linalg import eigsh
from stepping import FineModel

import dolfinx_slod as slod

COUNTS = (1, 4, 12, 30)
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-6)
#: ARPACK finds so many more pairs, so that it misses none of a cluster.
SPARE = 8
#: Values below this share of the largest are those of rigid modes, where ARPACK has only noise.
RIGID = 1e-6


def excess(a, m, bcs, count, rtol):
    """The largest error over `rtol`."""
    values, _ = slod.eigenpairs(a, m, count, bcs=bcs, rtol=rtol)
    fine = FineModel(a, m, bcs=bcs)
    A, M = (matrix[fine.free][:, fine.free].tocsc() for matrix in (fine.A, fine.M))
    below = -1e-4 * np.min(A.diagonal() / M.diagonal())
    exact = np.sort(eigsh(A, count + SPARE, M, sigma=below, return_eigenvectors=False))
    counted = exact[:count] > RIGID * exact[-1]
    return np.abs(values[counted] / exact[:count][counted] - 1).max(initial=0) / rtol


def main():
    """Print each problem, and then the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    args = parser.parse_args()
    counts = Counter(right=0, refused=0, wrong=0)
    seed = args.first
    while counts.total() < args.count:
        model, _, _, recipe = transient_generator.draw(seed)
        rng = np.random.default_rng([seed, 1])
        count, rtol = int(rng.choice(COUNTS)), float(rng.choice(TOLERANCES))
        if "flow=True" not in recipe:
            try:
                found = excess(model["a"], model["m"], model["bcs"], count, rtol)
                outcome, detail = "right" if found <= 1 else "wrong", f"{found:.2f}"
            except slod.SLODError as error:
                outcome, detail = "refused", error
            counts[outcome] += 1
            print(f"{seed} {outcome}: {detail}; {count} pairs to {rtol:g}; {recipe}", flush=True)
        seed += 1
    print(dict(counts))


if __name__ == "__main__":
    main()
