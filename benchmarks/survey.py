"""Solve seeded random problems with the one changed line, and count how each turns out.

A result is right if it is within its stated `error` of the truth (tests/truth.py), and within 1e-3
of the span in each value. If it is not, and came with no warning or refusal, it is wrong.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import generator


def main():
    """Print each result that is not right, then the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--others", action="store_true", help="forms without an energy instead")
    parser.add_argument("--layers", type=int, help="test the warning of the method's own solution")
    args = parser.parse_args()
    kinds = generator.OTHERS if args.others else generator.DEFINITE
    options = {"layers": args.layers} if args.layers else {}
    counts = Counter(dict.fromkeys(generator.VERDICTS, 0))
    start = time.process_time()
    for seed in range(args.first, args.first + args.count):
        sample = generator.draw(seed, kinds)
        verdict, detail = generator.verdict(sample, **options)
        counts[verdict] += 1
        if verdict == "wrong" or (verdict != "right" and not options):
            print(f"Seed {seed} is {verdict}: {detail}\n    {sample.recipe}", flush=True)
    print(dict(counts), f"in {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    main()
