"""Run reduced models on seeded random problems, against time stepping on the fine mesh.

A run is wrong if it gave no warning, and some state is off by a tenth of the largest one.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import numpy as np
import transient_generator

#: Below this, the error of the fine time steps counts too.
TRUSTED = 1e-3


def main():
    """Print each run, then the counts and how good the estimates were."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    args = parser.parse_args()
    counts = Counter(right=0, warned=0, wrong=0)
    silent, ratios = [], []
    for seed in range(args.first, args.first + args.count):
        *problem, recipe = transient_generator.draw(seed)
        outcome, worst, error, estimate = transient_generator.verdict(*problem)
        print(
            f"{seed} {outcome}: worst {worst:.1e}, last {error:.1e} for {estimate:.1e}; {recipe}",
            flush=True,
        )
        counts[outcome] += 1
        counts["warned below 1%"] += bool(outcome == "warned" and worst < 0.01)
        if outcome != "warned":
            silent.append(worst)
            ratios += [estimate / error] * bool(error > TRUSTED)
    within = np.sum(np.abs(np.log(ratios)) <= np.log(3))
    print(dict(counts))
    print(f"Without a warning: median error {np.median(silent):.1e}, largest {max(silent):.1e}.")
    print(
        f"Of {len(ratios)} such estimates, {within} are within 3; from {min(ratios):.2f} to "
        f"{max(ratios):.1f}."
    )


if __name__ == "__main__":
    main()
