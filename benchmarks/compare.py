"""SLOD beside the best direct and multigrid solvers, by kind of load, on one core.

Each solver runs in a process of its own, after a small problem has loaded the compiled forms.
A first solution counts from the forms, and a further one from an assembled load. Multigrid
stops at the first step that is as accurate as SLOD, which it is told for free.
"""

import argparse
import math
from dataclasses import dataclass
from functools import partial
from statistics import median

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

from dolfinx import fem
from harness import Problem, dispatch, measure, peak_memory, print_table, timed
from loads import BLOCK, Load, Loads
from peers import DIRECT, ITERATIVE, Gamg
from petsc4py import PETSc

FIRST = "first solution"
MEMORY = "peak memory"
MANY = f"{BLOCK} smooth"
HEAT = "heat step"
KINDS = ("smooth", "boundary values", "wells", "oscillating", "rough", MANY)
AUTO = {"coarse": None, "tol": 1e-3, "sources": "auto"}
TWO_LAYERS = {"coarse": (32, 32), "layers": 2}
#: CG with GAMG is exact after so many steps, as far as these errors go.
EXACT_STEPS = 20


@dataclass(frozen=True)
class Case:
    """The arguments of a `Problem`, the spaces to build for it, and the further loads."""

    problem: tuple
    spaces: dict[str, dict]
    kinds: tuple[str, ...] = ()


CASES = {
    "2d": Case((512,), {"auto": AUTO, "2 layers": TWO_LAYERS}, KINDS),
    "heat": Case((512, "quadrilateral", 1e-2), {"2 layers": TWO_LAYERS}, (HEAT,)),
    "triangles": Case((512, "triangle"), {"auto": AUTO}, ("smooth",)),
    "3d": Case((64, "hexahedron"), {"auto": AUTO}, ("smooth",)),
    "3d-large": Case((96, "hexahedron"), {"auto": AUTO}, ("smooth",)),
}


class Trial:
    """One solver on one case: its first solution, and then the loads with their exact solutions."""

    def __init__(self, name, first_solution):
        self.case = CASES[name]
        first_solution(Problem(8, *self.case.problem[1:]))
        idle = peak_memory()
        self.problem = Problem(*self.case.problem)
        seconds, (self.solver, self.values) = timed(lambda: first_solution(self.problem))
        self.figures = {FIRST: seconds, MEMORY: peak_memory() - idle}
        self.loads = Loads(self.problem)
        self._multigrid = None

    def series(self, kind):
        """The loads of a kind."""
        if kind == FIRST:
            return [Load(unit_load(self.problem))]
        return self.loads.heat_steps(self.solved) if kind == HEAT else self.loads.series(kind)

    def solved(self, vector):
        """The exact solution for a lifted load."""
        self._multigrid = self._multigrid or Gamg(self.problem)
        return self._multigrid.solve(vector, EXACT_STEPS, None)

    def exact(self, load):
        """The exact solution."""
        return self.solved(self.loads.lifted(load))

    def time(self, kind, solve, loads):
        """Note the usual time of a series, and what its start takes beyond that."""
        times, solutions = zip(*(timed(partial(solve, load)) for load in loads), strict=True)
        self.figures[kind] = median(times)
        self.figures[f"{kind} start"] = max(sum(times) - len(times) * median(times), 0)
        return solutions[-1]


def unit_load(problem):
    """The source f = 1, assembled."""
    load = fem.assemble_vector(fem.form(problem.L)).array.copy()
    load[problem.fixed] = 0
    return load


def ours(name, space_name):
    """The times and the errors of a SLOD space."""
    options = CASES[name].spaces[space_name]

    def first_solution(problem):
        small = problem.V.dofmap.index_map.size_local < 1000
        space = problem.space(**options | ({"coarse": 4} if small else {}))
        return space, space.solve(problem.L).x.array.copy()

    trial = Trial(name, first_solution)
    problem = trial.problem
    u = fem.Function(problem.V)

    def solve(load):
        problem.g.x.array[problem.fixed] = load.boundary
        return trial.solver.solve(PETSc.Vec().createWithArray(load.vector), u=u).x.array

    def note_error(kind, values, load):
        trial.figures[f"{kind} error"] = trial.loads.error(values, trial.exact(load))

    note_error(FIRST, trial.values, trial.series(FIRST)[0])
    for kind in trial.case.kinds:
        if kind == MANY:
            problem.g.x.array[:] = 0
            block = trial.loads.block()
            values = trial.time(kind, trial.solver.solve_many, [block] * 3)
            note_error(kind, values[:, -1], Load(block[:, -1]))
        else:
            loads = trial.series(kind)
            note_error(kind, trial.time(kind, solve, loads), loads[-1])
    return trial.figures


def direct(name, peer):
    """The times of a direct solver."""

    def first_solution(problem):
        solver = DIRECT[peer](problem)
        return solver, solver.solve(unit_load(problem))

    trial = Trial(name, first_solution)
    assert trial.loads.error(trial.values, trial.exact(trial.series(FIRST)[0])) < 1e-8
    for kind in trial.case.kinds:
        if kind == MANY:
            trial.time(kind, trial.solver.solve, [trial.loads.block()] * 3)
        else:
            loads = trial.series(kind)
            trial.time(kind, lambda load: trial.solver.solve(trial.loads.lifted(load)), loads)
    return trial.figures


def iterative(name, peer, rival):
    """The times of multigrid, at the errors of a `rival`."""
    trial = Trial(name, lambda problem: (ITERATIVE[peer](problem), unit_load(problem)))
    set_up = trial.figures[FIRST]

    def solve(steps, load):
        return trial.solver.solve(trial.loads.lifted(load), steps, load.start)

    for kind in (FIRST, *trial.case.kinds):
        loads = trial.series("smooth" if kind == MANY else kind)[-3:]
        exact = trial.exact(loads[-1])
        steps = 1
        while trial.loads.error(solve(steps, loads[-1]), exact) > rival[f"{kind} error"]:
            steps += 1
        trial.time(kind, partial(solve, steps), loads)
    trial.figures[FIRST] += set_up
    if MANY in trial.figures:
        trial.figures[MANY] *= BLOCK
    return trial.figures


def pays_off(kind, slod, peers):
    """The number of further solves from which SLOD has taken less time in all than each peer."""
    counts = []
    for peer in peers:
        gain = peer[kind] - slod[kind]
        if gain <= 0:
            return "never"
        counts.append((slod[FIRST] + slod[f"{kind} start"] - peer[FIRST]) / gain)
    return max(math.ceil(max(counts) * (BLOCK if kind == MANY else 1)), 0)


def written(kind, figure):
    """A figure with its unit."""
    if kind == MEMORY:
        return f"{figure / 1e9:.2f} GB"
    return f"{figure:.3g} s" if figure >= 0.9995 else f"{1e3 * figure:.3g} ms"


def rows_of(name, peers, repeats):
    """Measure one case."""
    case = CASES[name]
    run = partial(measure, repeats=repeats)
    directs = {peer: run(direct, name, peer) for peer in peers if peer in DIRECT}
    for space in case.spaces:
        slod = run(ours, name, space)
        others = {peer: run(iterative, name, peer, slod) for peer in peers if peer in ITERATIVE}
        others = [(directs | others)[peer] for peer in peers]
        for kind in (FIRST, MEMORY, *case.kinds):
            figures = [solver[kind] for solver in (slod, *others)]
            yield [
                f"{name}, {space}" if kind == FIRST else "",
                kind,
                f"{slod[f'{kind} error']:.0e}" if kind != MEMORY else "",
                *(written(kind, figure) for figure in figures),
                f"{figures[0] / min(figures[1:]):.2f}" if others else "",
                pays_off(kind, slod, others) if others and kind in case.kinds else "",
            ]


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    meaning = f"any of {', '.join(CASES)}; the direct solvers take minutes in 3D"
    parser.add_argument("cases", nargs="*", default=["2d", "heat"], help=meaning)
    everyone = [*DIRECT, *ITERATIVE]
    parser.add_argument("--peers", nargs="*", default=everyone, choices=everyone)
    parser.add_argument("--repeats", type=int, default=1, help="runs to take the least of")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}")
    header = ["Space", "Load", "Error", "SLOD", *args.peers, "Over the best", "Pays off"]
    rows = [row for name in args.cases for row in rows_of(name, args.peers, args.repeats)]
    print_table(header, rows)


if __name__ == "__main__":
    dispatch(main, globals())
