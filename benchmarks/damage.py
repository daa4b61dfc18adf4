"""Load a saved space after each of many seeded changes, and count what happens. Run in serial."""

import argparse
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from harness import print_table

TESTS = Path(__file__).parents[1] / "tests"
sys.path += [str(TESTS), str(TESTS / "io")]
from damaging import KINDS, SAMPLES, damaged, outcome, sample_problem, solution  # noqa: E402

OUTCOMES = ("refused", "same", "wrong")


def main():
    """Print the table, and fail if a load gave another solution."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    arguments = parser.parse_args()

    problem = sample_problem()
    sample = SAMPLES[max(SAMPLES)]
    expected = solution(sample, problem)
    counts = Counter()
    longest = 0.0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "damaged.h5"
        for seed in range(arguments.count):
            kind, data = damaged(sample.read_bytes(), seed)
            path.write_bytes(data)
            start = time.perf_counter()
            counts[kind, outcome(path, problem, expected)] += 1
            longest = max(longest, time.perf_counter() - start)

    rows = [[kind, *(counts[kind, result] for result in OUTCOMES)] for kind in KINDS]
    print_table(["change", *OUTCOMES], rows)
    print(f"The longest load took {longest:.2f} s.")
    sys.exit(any(counts[kind, "wrong"] for kind in KINDS))


if __name__ == "__main__":
    main()
