"""Run `eigenpairs` on seeded random problems, against LAPACK on their dense matrices."""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import generator_eigen

import dolfinx_slod as slod

#: A problem that takes more seconds than this is reported.
SLOW = 10


def main():
    """Print each problem that is not right or is slow, and then the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    args = parser.parse_args()
    counts = Counter(right=0, refused=0, wrong=0)
    for seed in range(args.first, args.first + args.count):
        problem, recipe = generator_eigen.draw(seed)
        start = time.process_time()
        try:
            found = generator_eigen.excess(**problem)
            outcome, detail = "right" if found <= 1 else "wrong", f"{found:.2f} of what is allowed"
        except slod.SLODError as error:
            outcome, detail = "refused", error
        seconds = time.process_time() - start
        counts[outcome] += 1
        if outcome != "right" or seconds > SLOW:
            wanted = f"{problem['count']} pairs to {problem['rtol']:g}"
            print(
                f"{seed} is {outcome} in {seconds:.0f} s: {detail}; {wanted}; {recipe}", flush=True
            )
    print(dict(counts))


if __name__ == "__main__":
    main()
