"""Solve seeded problems of one or two components in random units and at random levels.

A result is right if each component is near to the truth, as a share of its own span
(tests/generator_units.py). If it is not, and came with no warning or refusal, it is wrong.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import generator_units

#: A problem that takes more seconds than this is reported.
SLOW = 10


def main():
    """Print each result that is not right or is slow, then the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", choices=generator_units.ALLOWED)
    parser.add_argument("--count", type=int, default=200, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    args = parser.parse_args()
    counts = Counter(dict.fromkeys(generator_units.VERDICTS, 0))
    for seed in range(args.first, args.first + args.count):
        start = time.process_time()
        verdict, detail = generator_units.verdict(args.solver, seed)
        seconds = time.process_time() - start
        counts[verdict] += 1
        if verdict != "right" or seconds > SLOW:
            print(f"Seed {seed} is {verdict} in {seconds:.0f} s: {detail}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
