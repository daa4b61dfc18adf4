"""`LinearProblem`: the one changed line gives the right answer, or says that it has not."""

import gc
import signal
import sys
from collections import Counter
from itertools import pairwise

import dolfinx.fem.petsc
import generator
import numpy as np
import pytest
import ufl
from dolfinx import fem
from everyday import EVERYDAY, conduction, functions, rough, side
from problems import DIRECT, PREFIX, Problem, box, clamp, constant, integrate, interpolate, paper
from ufl import dx, grad, inner

import dolfinx_slod as slod
from dolfinx_slod.coarse.galerkin import Galerkin


def solved(problem, **options):
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, **options)
    linear.solve()
    return linear


@pytest.mark.parametrize("case", EVERYDAY)
def test_the_defaults_are_right(case):
    problem = EVERYDAY[case]()
    linear = solved(problem)
    assert problem.error(linear.u) <= linear.error + 1e-13 <= 1e-5
    assert problem.value_error(linear.u) < 1e-3


@pytest.mark.serial
@pytest.mark.parametrize("options", [{}, {"layers": 1}], ids=str)
def test_random_problems(options):
    elements = [("triangle", 1), ("hexahedron", 1)]
    samples = (generator.draw(seed, elements=elements) for seed in range(16))
    verdicts = [generator.verdict(sample, **options) for sample in samples]
    assert not [detail for verdict, detail in verdicts if verdict == "wrong"]
    counts = Counter(verdict for verdict, _ in verdicts)
    assert counts["refused"] + counts["unknown"] <= 1
    # With one layer, some solutions are poor and say so, and the others are good.
    assert min(counts["right"], counts["warned"]) >= 2 if options else counts["right"] >= 14


@pytest.mark.serial
@pytest.mark.skipif(generator.COMPLEX, reason="these draws are those of the real build")
@pytest.mark.parametrize(
    ("seed", "options", "expected"),
    [
        pytest.param(3192, {}, "right", id="mean_by_a_weak_term"),
        pytest.param(3313, {}, "right", id="dependent_sources"),
        pytest.param(31224, {}, "right", id="nearly_constant"),
        pytest.param(33067, {}, "right", id="constant_to_the_last_digit"),
        pytest.param(32102, {"layers": 2}, "warned", id="shifted_at_a_tiny_residual"),
    ],
)
def test_hard_draws(seed, options, expected):
    verdict, detail = generator.verdict(generator.draw(seed), **options)
    assert verdict == expected, detail


def test_a_penalty_that_fills_the_energy_does_not_end_the_iteration():
    domain = box(24)
    u, v = functions(domain, vector=True)
    x = ufl.SpatialCoordinate(domain)
    a = rough(domain, 24) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * dx
    penalty = constant(domain, 1e16)
    L = inner(ufl.as_vector([1, x[0]]), v) * dx + penalty * inner(x, v) * ufl.ds
    problem = Problem(a + penalty * inner(u, v) * ufl.ds, L)
    assert problem.value_error(slod.LinearProblem(problem.a, L).solve()) < 2e-4


@pytest.mark.parametrize("step", [1e-8, 1e-5, 1e-3, 1e-1])
def test_backward_euler(step):
    domain = box(48)
    u, v = functions(domain)
    a = inner(u, v) * dx + conduction(u, v, constant(domain, step) * rough(domain, 48))
    bcs = [side(u)]
    theirs = {"petsc_options": DIRECT, **PREFIX}
    ends = []
    for make, options in ((slod.LinearProblem, {}), (dolfinx.fem.petsc.LinearProblem, theirs)):
        last = interpolate(u.ufl_function_space(), lambda x: x[0] * (x[1] > 0.4))
        problem = make(a, inner(last, v) * dx, bcs=bcs, **options)
        for _ in range(20):
            last.x.array[:] = problem.solve().x.array
        ends.append(last)
    assert Problem(a, None).value_error(*ends) < 1e-4


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_convergence_rates(degree):
    errors = []
    for n in (8, 16, 32):
        u, v = functions(box(n, "triangle"), degree)
        V = u.ufl_function_space()
        x, y = np.pi * ufl.SpatialCoordinate(V.mesh)
        exact = ufl.sin(x) * ufl.sin(y)
        L = inner(2 * np.pi**2 * exact, v) * dx
        uh = slod.LinearProblem(conduction(u, v, 1), L, bcs=[clamp(V)], rtol=1e-12).solve()
        errors.append(np.sqrt(integrate(inner(uh - exact, uh - exact) * dx)))
    assert [np.log2(a / b) for a, b in pairwise(errors)] == pytest.approx(
        [degree + 1] * 2, abs=0.05
    )


@pytest.mark.parametrize(
    ("options", "iterates", "sources"),
    [
        ({"coarse": (4, 4)}, True, "constant"),
        ({"sources": "linear"}, True, "linear"),
        ({"layers": 1}, False, "constant"),
        ({"method": "slod"}, False, "constant"),
        ({"harmonics": "exact"}, False, "constant"),
        ({"layers": 1, "rtol": 1e-5}, True, "constant"),
        ({"layers": 4, "tol": 1e-5}, True, "constant"),
    ],
)
def test_who_gets_the_methods_own_solution(options, iterates, sources):
    base = paper(32)
    L = inner(ufl.sin(3 * ufl.SpatialCoordinate(base.mesh)[0]), base.arguments[1]) * dx
    problem = Problem(base.a, L, base.bcs)
    linear = solved(problem, **options)
    assert f"sources={sources!r}" in repr(linear.space)
    assert (linear.solver.getIterationNumber() > 0) == iterates
    if iterates:
        assert problem.error(linear.u) <= linear.error <= 1e-5
    else:
        assert np.array_equal(linear.u.x.array, linear.space.solve(L).x.array)
        assert 0.707 < linear.error / problem.error(linear.u) < 1.01


def test_a_load_that_the_space_resolves_takes_no_steps():
    assert solved(paper(32), coarse=(4, 4), layers=3, rtol=1e-8).solver.getIterationNumber() == 0


def test_the_attributes_are_those_of_dolfinx():
    base = paper(16)
    source = constant(base.mesh, 1)
    problem = Problem(base.a, inner(source, base.arguments[1]) * dx, [side(base.arguments[0], 3)])
    ours = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs)
    theirs = dolfinx.fem.petsc.LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, petsc_options=DIRECT, **PREFIX
    )
    assert ours.error is None
    assert ours.solver.getConvergedReason() == 0
    assert (ours.a.rank, ours.L.rank, ours.bcs) == (2, 1, problem.bcs)
    A = ours.A
    for source.value in (1, 5):
        base.coefficient.x.array[:] *= 2
        ours.solve()
        theirs.solve()
        assert ours.solver.getConvergedReason() > 0
        assert (A - theirs.A).norm() < 1e-13 * A.norm()
        assert (ours.b - theirs.b).norm() < 1e-13 * ours.b.norm()
        assert (ours.x - theirs.x).norm() < 1e-5 * ours.x.norm()


@pytest.mark.parametrize("options", [{}, {"layers": 3, "coarse": (4, 4)}], ids=str)
def test_new_conditions_and_forms_hold(options):
    base = paper(24)
    u, v = base.arguments
    linear = solved(Problem(base.a, base.L, [side(u)]), **options)
    first = linear.space

    def error(a=base.a, L=base.L):
        return Problem(a, L, linear.bcs).error(linear.solve())

    linear.bcs[0] = side(u, 2)
    assert error() < 1e-5
    assert linear.space is first
    linear.bcs.append(side(u, 1, far=True))
    assert error() < 1e-5
    linear.bcs = [side(u, 1, axis=1)]
    assert error() < 1e-5
    assert linear.space is not first
    a, L = base.a + inner(u, v) * dx, inner(7, v) * dx
    linear.a, linear.L = a, L
    assert error(a, L) < 1e-5
    with pytest.raises(slod.SLODError, match="list of DirichletBC"):
        linear.bcs = side(u)


def test_a_tolerance_below_rounding_is_refused_with_the_figure():
    with pytest.raises(slod.SLODError, match=r"1e-18 was not reached.* at \d\.\de-1[3-7]"):
        solved(paper(32), rtol=1e-18)


@pytest.mark.serial
def test_an_interrupt_leaves_the_problem_usable(monkeypatch, request):
    # A shell starts its background jobs with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    problem = paper(32)
    options = {"coarse": (4, 4), "layers": 1, "rtol": 1e-10}
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, **options)
    project = Galerkin.project
    calls = []

    def interrupted(*arguments, **options):
        calls.append(1)
        if len(calls) == 5:  # Inside PETSc's iteration.
            signal.raise_signal(signal.SIGINT)
        return project(*arguments, **options)

    monkeypatch.setattr(Galerkin, "project", interrupted)
    with pytest.raises(KeyboardInterrupt):
        linear.solve()
    assert linear.solver.getConvergedReason() < 0
    assert problem.error(linear.solve()) < 1e-10


@pytest.mark.serial
def test_no_finalizer_runs_python_code_that_could_swallow_an_interrupt():
    problem = paper(16)
    names = set()
    sys.setprofile(lambda frame, event, _: event == "call" and names.add(frame.f_code))
    try:
        slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs).solve()
        gc.collect()
    finally:
        sys.setprofile(None)
    ours = {code.co_name for code in names if "dolfinx_slod" in code.co_filename}
    assert "run_krylov" in ours
    assert not ours & {"__del__", "destroy"}


def test_products_that_mix_inner_and_star():
    domain = box(12)
    u, v = functions(domain, vector=True)
    strains = inner(ufl.sym(grad(u)), ufl.sym(grad(v)))
    a = (strains + ufl.div(u) * ufl.div(v)) * dx
    L = (v[0] + inner(constant(domain, np.eye(2)), grad(v))) * dx
    problem = Problem(a, L, [side(u)])
    assert problem.error(solved(problem).u) < 1e-5


def test_a_swap_of_two_values_is_noticed():
    problem = paper(340)
    problem.coefficient.x.array[:] = 1
    cells = np.array([33661, 114906]) % len(problem.coefficient.x.array)
    problem.coefficient.x.array[cells] = 2, 1
    space = problem.space((12, 12), 1)
    problem.coefficient.x.array[cells] = 1, 2
    with pytest.raises(slod.SLODError, match="has changed since"):
        space.solve(problem.L)


def test_thousands_of_functions_can_be_kept():
    space = paper(8).space((2, 2), 1)
    kept = [make(i % 4) for i in range(1100) for make in (space.source, space.basis_function)]
    assert np.array_equal(kept[0].x.array, kept[-8].x.array)
    assert not np.array_equal(kept[0].x.array, kept[2].x.array)
    assert isinstance(kept[0], fem.Function)
