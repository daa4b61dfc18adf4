"""The examples in the docstrings of the public names run, and print what they say."""

import doctest

import numpy as np
import pytest
import ufl
from dolfinx import fem
from everyday import side
from problems import box, diffusion

import dolfinx_slod as slod
from dolfinx_slod import runtime

ERRORS_AND_RESULTS = {
    "SLODError",
    "SLODWarning",
    "Partition",
    "PeriodicSolution",
    "Response",
    "study",
}
PUBLIC = [getattr(slod, name) for name in slod.__all__ if name not in ERRORS_AND_RESULTS]
PUBLIC += [getattr(slod.study, name) for name in slod.study.__all__ if name.islower()]
PUBLIC += [runtime]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_example(item, tmp_path, monkeypatch):
    """Each example has the names that the reference page lists."""
    monkeypatch.chdir(tmp_path)
    problem = diffusion(box(32))
    u, v = problem.arguments
    names = {"np": np, "ufl": ufl, "fem": fem, "slod": slod, "V": problem.V, "v": v}
    names |= {"a": problem.a, "m": ufl.inner(u, v) * ufl.dx, "L": problem.L, "bcs": problem.bcs}
    names["top_and_bottom"] = [side(u, axis=1), side(u, axis=1, far=True)]
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0
