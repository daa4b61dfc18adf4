"""The demo of polynomial sources."""

from itertools import pairwise

import demo_sources


def test_each_degree_gains_a_digit(tmp_path):
    arguments = ["--cells", "48", "--boxes", "6", "--layers", "2", "--output", str(tmp_path)]
    rows = demo_sources.main(arguments)
    assert [row["dim"] for row in rows] == [36, 108, 216, 360]
    assert all(b["error"] < a["error"] / 10 for a, b in pairwise(rows))
    assert (tmp_path / "sources.png").stat().st_size > 10_000
