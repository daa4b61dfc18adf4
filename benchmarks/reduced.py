"""Reduced models beside time stepping on the fine mesh, each on one core.

A fine step is the least that implicit Euler takes: the load, a product with the mass, and a
substitution with factors that exist already. The errors are against fine steps that are much
shorter (tests/stepping.py). pyMOR's reduction is by a rational Krylov space of the inputs, or,
for a source that it cannot know, by POD of one fine run.
"""

import argparse
import copy
from types import SimpleNamespace

import numpy as np
import peers
from harness import dispatch, measure, peak_memory, print_table, timed
from scipy import sparse
from transient_cases import CASES, FineModel, moving_source, peak_errors, superlu

import dolfinx_slod as slod

#: The fine steps that are timed.
TIMED = 10
#: The moments that pyMOR matches for each input, and the size of its POD basis.
MOMENTS = {"heat": 10, "wave": 60}
POD_MODES = 60


def pardiso(matrix):
    """A factorization for the truth."""
    solver = peers.Pardiso._solver
    upper = sparse.triu(sparse.csr_matrix(matrix), format="csr")
    solver.free_memory(everything=True)
    for number, value in {1: 1, 2: 2, 8: 0}.items():
        solver.set_iparm(number, value)
    solver.factorize(upper)
    return lambda load: solver.solve(upper, load)


def fine_step(model, kind, run, fine):
    """The seconds of each peer's set-up, and of one of its steps."""
    step = float(np.diff(run["times"])[0]) ** (1 if kind == "heat" else 2)
    problem = SimpleNamespace(a=model["a"] + 1 / step * model["m"], bcs=model["bcs"])
    flat = fine.V.mesh.topology.dim < 3
    source = run.get("source")

    def load(u, t):
        f = fine.nodal(source and (lambda x: source(x, t)))
        return fine.free * (fine.M @ (u / step + f) + fine.loads[0])

    def steps(solve):
        u = np.zeros(len(fine.free))
        for t in run["times"][:TIMED]:
            u = solve(load(u, t), u)
        return u

    seconds = {}
    for name in peers.DIRECT if flat else ["PARDISO"]:
        setup, peer = timed(lambda name=name: peers.DIRECT[name](problem))
        spent, exact = timed(lambda peer=peer: steps(lambda b, _: peer.solve(b)))
        seconds[name] = setup, spent / TIMED
    if not flat:  # Multigrid starts from the last state, and takes the fewest steps that give 1e-3.
        setup, peer = timed(lambda: peers.Gamg(problem))
        for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128):
            spent, u = timed(lambda count=count: steps(lambda b, last: peer.solve(b, count, last)))
            if np.linalg.norm(u - exact) < 1e-3 * np.linalg.norm(exact):
                break
        seconds["GAMG"] = setup, spent / TIMED
    return seconds


def by_pymor(kind, run, fine):
    """Reduce by pyMOR, to a basis over the free dofs."""
    from pymor.algorithms.krylov import arnoldi
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    free = fine.free
    A, M = (matrix[free][:, free] for matrix in (fine.A, fine.M))
    mass = NumpyMatrixOperator(sparse.csc_matrix(M))
    if "source" in run:
        _, states = fine.heat(**run, parts=1, kept=range(1, len(run["times"]), 4))
        snapshots = mass.source.from_numpy(np.transpose([u[free] for u in states.values()]))
        return pod(snapshots, modes=POD_MODES)[0].to_numpy()

    class Stiffness(NumpyMatrixOperator):
        """With PARDISO's factors."""

        def apply_inverse(self, V, *_, **__):
            return self.source.from_numpy(solve(V.to_numpy()).reshape(self.source.dim, -1))

    solve = pardiso(A)
    loads = (fine.loads - fine.data @ fine.A)[:-1, free]
    return arnoldi(
        mass, Stiffness(sparse.csc_matrix(A)), mass.source.from_numpy(loads.T), MOMENTS[kind]
    ).to_numpy()


def projected(fine, basis):
    """The fine model in a basis, beside the Dirichlet dofs that it keeps."""
    V = np.zeros((len(fine.free), basis.shape[1]))
    V[fine.free] = basis
    V = np.column_stack([V, fine.data[fine.data.any(axis=1)].T])
    small = copy.copy(fine)
    small.A, small.M, small.C = (sparse.csr_array(V.T @ (B @ V)) for B in (fine.A, fine.M, fine.C))
    small.plain = (fine.plain @ V).T
    small.loads, small.outputs = fine.loads @ V, fine.outputs @ V
    small.free = np.arange(V.shape[1]) < basis.shape[1]
    small.data = np.zeros_like(small.loads)
    small.data[fine.data.any(axis=1), ~small.free] = 1
    small.factorize = superlu
    return small


def case(name):
    """All figures of one case."""
    model, kind, run = CASES[name]()
    slod.ReducedModel(**model, coarse=8, sources="constant", layers=1)  # Compiles the forms.
    setup, reduced = timed(lambda: slod.ReducedModel(**model))
    seconds, response = timed(lambda: getattr(reduced, kind)(**run))
    fine = FineModel(**model, factorize=pardiso)
    parts = {"heat": 2, "wave": 8}[kind]
    exact, states = getattr(fine, kind)(**run, parts=parts)
    figures = {
        "dim": reduced.dim,
        "setup": setup,
        "step": seconds / len(run["times"]),
        "outputs": peak_errors(response.outputs, exact).max(),
        "field": fine.error(response.function(), states[-1]),
        "estimate": response.estimate_error(),
    }
    for peer, (setup, step) in fine_step(model, kind, run, fine).items():
        figures |= {f"{peer} setup": setup, f"{peer} step": step}
    if fine.V.mesh.topology.dim == 3:  # pyMOR's own sparse solves would take minutes.
        return figures
    figures["pymor setup"], basis = timed(lambda: by_pymor(kind, run, fine))
    outputs, _ = getattr(projected(fine, basis), kind)(**run, parts=parts)
    figures |= {"pymor dim": basis.shape[1], "pymor outputs": peak_errors(outputs, exact).max()}
    if "source" in run:  # The same source on another path.
        other = run | {"source": lambda x, t: run["source"](x + np.array([[0.1], [0.05], [0]]), t)}
        exact, _ = fine.heat(**other, parts=1)
        figures["pymor unseen"] = peak_errors(
            projected(fine, basis).heat(**other, parts=1)[0], exact
        ).max()
        figures["unseen"] = peak_errors(reduced.heat(**other).outputs, exact).max()
    return figures


def growth(n, cells):
    """The cost of a model with so many coarse cells."""
    model, _, run = moving_source(n, steps=100)
    setup, reduced = timed(lambda: slod.ReducedModel(**model, coarse=cells))
    seconds, _ = timed(lambda: reduced.heat(**run))
    return {"dim": reduced.dim, "setup": setup, "step": seconds / 100, "memory": peak_memory()}


def row(name, found):
    """Ours, beside the peer with the quickest step."""
    peer = min(
        (key[:-5] for key in found if key.endswith(" step")), key=lambda p: found[f"{p} step"]
    )
    step = found[f"{peer} step"]
    payoff = (found["setup"] - found[f"{peer} setup"]) / (step - found["step"])
    return [
        name,
        found["dim"],
        *(f"{found[key]:.1e}" for key in ("outputs", "field", "estimate")),
        f"{1e3 * step:.1f} ms, {peer}",
        f"1/{step / found['step']:.0f}",
        f"{found['setup'] / step:.0f}",
        f"{max(payoff, 0):.0f}",
        f"{found['pymor dim']}: {found['pymor outputs']:.0e}, {found['pymor setup'] / step:.0f}"
        if "pymor dim" in found
        else "",
    ]


def main():
    """Print the table of the chosen cases, or that of the growth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--growth", action="store_true", help="sparse models of two sizes instead")
    args = parser.parse_args()
    if args.growth:
        rows = [measure(growth, n, cells) for n, cells in ((256, 484), (810, 4900))]
        cells = [
            [
                r["dim"],
                f"{r['setup']:.1f} s",
                f"{1e3 * r['step']:.0f} ms",
                f"{r['memory'] / 1e9:.1f} GB",
            ]
            for r in rows
        ]
        return print_table(["Functions", "Set-up", "Step", "Memory"], cells)
    results = {name: measure(case, name) for name in args.cases}
    header = [
        "Case",
        "Functions",
        "Outputs",
        "Field",
        "Estimate",
        "Fine step",
        "Our step",
        "Set-up in steps",
        "Pays after",
        "pyMOR: functions, outputs, set-up",
    ]
    print_table(header, [row(name, found) for name, found in results.items()])
    for name, found in results.items():
        steps = {
            key: f"{1e3 * value:.1f} ms" for key, value in found.items() if key.endswith(" step")
        }
        unseen = {key: f"{value:.0e}" for key, value in found.items() if key.endswith("unseen")}
        print(name, steps, unseen or "")


if __name__ == "__main__":
    dispatch(main, {"case": case, "growth": growth})
