"""Time stepping on the fine mesh, as the truth for reduced models. It shares no code with them.

The matrices are DOLFINx's, on one rank. Each of the user's steps is cut into `parts`, and each part
is a step of Alexander's L-stable method of order 2.
"""

from functools import cache

import numpy as np
import ufl
from dolfinx import fem, geometry
from scipy import sparse
from scipy.sparse.linalg import splu

GAMMA = 1 - np.sqrt(0.5)


def matrix(form):
    return sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())


def superlu(A):
    return splu(sparse.csc_array(A), "MMD_AT_PLUS_A", 0.01).solve


def port_vector(V, port):
    """A linear form assembled, or the weights of the value at a point."""
    if isinstance(port, ufl.Form):
        return fem.assemble_vector(fem.form(port)).array.copy()
    c = V.dofmap.index_map_bs
    point, direction = port if c > 1 else (port, [1])
    x = np.zeros((1, 3))
    x[0, : np.size(point)] = point
    tree = geometry.bb_tree(V.mesh, V.mesh.topology.dim)
    near = geometry.compute_collisions_points(tree, x)
    cell = geometry.compute_colliding_cells(V.mesh, near, x).links(0)[0]
    unit = fem.Function(V)
    weights = np.zeros(len(unit.x.array))
    for dof in (c * V.dofmap.cell_dofs(cell)[:, None] + np.arange(c)).ravel():
        unit.x.array[dof] = 1
        weights[dof] = (unit.eval(x, [cell]).ravel() @ direction).real
        unit.x.array[dof] = 0
    return weights


class FineModel:
    """Takes the arguments of `ReducedModel`. Its runs return the outputs, and the `kept` states."""

    def __init__(self, a, m, *, bcs=(), inputs=(), outputs=(), damping=None, factorize=superlu):
        self.V = V = a.arguments()[0].ufl_function_space()
        self.A, self.M = matrix(a), matrix(m)
        self.energy = matrix(
            ufl.replace(a, {c: 0 * c for c in a.constants() if c.ufl_shape})
        )  # No flow.
        self.C = 0 * self.M if damping is None else matrix(damping)
        self.plain = matrix(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
        self._x = V.tabulate_dof_coordinates().T
        self.factorize = factorize
        size = self.A.shape[0]
        self.free = np.ones(size, dtype=bool)
        self.loads = np.zeros((len(inputs) + 1, size), self.A.dtype)
        self.data = np.zeros_like(self.loads)
        for k, port in enumerate(inputs):
            if not isinstance(port, fem.DirichletBC):
                self.loads[k] = port_vector(V, port)
        for bc in bcs:
            dofs = bc.dof_indices()[0]
            self.free[dofs] = False
            self.data[:, dofs] = 0
            bc.set(self.data[next((k for k, port in enumerate(inputs) if port is bc), -1)])
        self.outputs = np.reshape([port_vector(V, port) for port in outputs], (-1, size))

    def nodal(self, f):
        if f is None:
            return np.zeros(len(self.free), self.A.dtype)
        return f.x.array.copy() if isinstance(f, fem.Function) else np.transpose(f(self._x)).ravel()

    def solve(self, amplitudes=(), source=None):
        g = np.append(amplitudes, 1)
        load = g @ self.loads + self._load(source)
        return self._solver(self.A)(load, g @ self.data)

    def heat(self, times, amplitudes=None, source=None, initial=None, *, parts=4, kept=(-1,)):
        solver = cache(lambda tau: self._solver(self.M + tau * self.A))

        def stage(tau, known, load, data):
            return solver(tau)(self.M @ known[0] + tau * load, data)[None]

        return self._run(stage, [initial], times, amplitudes, source, parts, kept)

    def wave(
        self,
        times,
        amplitudes=None,
        source=None,
        initial=None,
        velocity=None,
        *,
        parts=16,
        kept=(-1,),
    ):
        inertia = cache(lambda tau: self.M + tau * self.C)
        solver = cache(lambda tau: self._solver(inertia(tau) + tau**2 * self.A))

        def stage(tau, known, load, data):
            u = solver(tau)(inertia(tau) @ known[0] + tau * (self.M @ known[1] + tau * load), data)
            return np.array([u, (u - known[0]) / tau])

        return self._run(stage, [initial, velocity], times, amplitudes, source, parts, kept)

    def error(self, uh, exact, norm=None):
        """The relative error of a Function, in energy unless another `norm` is given."""
        norm = self.energy if norm is None else norm
        difference = uh.x.array - exact
        return np.sqrt(abs(np.vdot(difference, norm @ difference) / np.vdot(exact, norm @ exact)))

    def _load(self, source):
        return 0 if source is None else self.plain @ self.nodal(source)

    def _solver(self, A):
        free = self.free
        solve = self.factorize(A[free][:, free])
        coupling = A[free][:, ~free]

        def solution(load, data):
            u = data.astype(np.result_type(data, load))
            u[free] = solve(load[free] - coupling @ data[~free])
            return u

        return solution

    def _run(self, stage, start, times, amplitudes, source, parts, kept):
        if amplitudes is None:
            amplitudes = np.zeros((len(times), len(self.loads) - 1))
        if callable(amplitudes):
            amplitudes = [amplitudes(t) for t in times]
        g = np.column_stack([amplitudes, np.ones(len(times))])

        def forcing(k):
            f = self._load(source and (lambda x: source(x, times[k])))
            return np.array([g[k] @ self.loads + f, g[k] @ self.data])

        state = np.array(list(map(self.nodal, start)))
        outputs, states = [self.outputs @ state[0]], {}
        after = forcing(0)
        for k, length in enumerate(np.diff(times), 1):
            before, after = after, forcing(k)
            change = after - before
            tau = float(f"{GAMMA * length / parts:.10e}")
            for part in range(parts):
                first = stage(tau, state, *(before + (part + GAMMA) / parts * change))
                known = state + (1 - GAMMA) / GAMMA * (first - state)
                state = stage(tau, known, *(before + (part + 1) / parts * change))
            outputs.append(self.outputs @ state[0])
            states |= {step: state[0] for step in kept if step % len(times) == k}
        return np.array(outputs), states


def peak_errors(outputs, exact):
    """The largest error of each output, as a share of its peak."""
    return np.abs(outputs - exact).max(axis=0) / np.abs(exact).max(axis=0)
