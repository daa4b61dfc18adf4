"""The solution of a fine problem, better than a direct solver gives it. Serial only.

An assembled matrix has rounding errors of the size of its stiffness, which can drown a weak term.
So its LU factors only precondition. Residuals come from DOLFINx's assembly of the form's action,
which takes gradients before it multiplies. The offset is kept apart from the rest, and so is a
rigid motion that only weak terms hold.
"""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem
from problems import constant
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu
from ufl.algorithms import expand_derivatives

#: A span counts as at least this share of the values, since the data is rounded too,
LEAST_SPAN = 1e-9
#: and below this share it is that of a constant.
CONSTANT = 1e-11
#: A norm below this share of its terms is that of a rigid motion.
RIGID = 1e-13
#: A term that resists a rigid motion with less than this share of the stiffness is weak.
WEAK = 1e-8


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def weakly_held(a, bcs, diagonal):
    """The rigid motions Z that only weak terms hold, and AZ, from forms with no stiffness left."""
    V = a.arguments()[0].ufl_function_space()
    none = np.zeros((len(diagonal), 0))
    if bcs:
        return none, none
    c = V.dofmap.index_map_bs
    x, nodes = ufl.SpatialCoordinate(V.mesh), V.tabulate_dof_coordinates()
    units = np.eye(c)
    motions = [(unit, np.zeros((c, c))) for unit in units]
    motions += [(np.zeros(c), np.outer(p, q) - np.outer(q, p)) for p, q in combinations(units, 2)]
    Z = np.transpose([(shift + nodes[:, :c] @ spin.T).ravel() for shift, spin in motions])

    def load(shift, spin):
        motion = constant(V.mesh, shift.reshape(V.value_shape))
        if c > 1:
            motion += constant(V.mesh, spin) * x
        # The zero Function makes UFL choose the quadrature rule that it does for `a`.
        return vector(ufl.replace(a, {a.arguments()[1]: motion + fem.Function(V)}))

    AZ = np.transpose([load(*motion) for motion in motions])
    weak = np.all(np.abs(Z * AZ).sum(axis=0) < WEAK * diagonal @ Z**2)
    return (Z, AZ) if weak else (none, none)


class Truth:
    """`offset` + `motion` + `varying`. `doubt` is its own error, in the norm and in the values."""

    def __init__(self, a, L, bcs, norm, offset=0.0):
        V = a.arguments()[0].ufl_function_space()
        self._argument = fem.Function(V)
        self._action, self._norm = (fem.form(ufl.action(f, self._argument)) for f in (a, norm))
        self._diagonal = np.abs(fem.assemble_matrix(fem.form(norm)).to_scipy().diagonal())
        self.offset = offset
        level = constant(V.mesh, np.full(V.value_shape, offset))
        load = vector(L)
        if (held := expand_derivatives(ufl.replace(a, {a.arguments()[1]: level}))).arguments():
            load -= vector(held)
        self.varying = np.zeros_like(load)
        self._free = np.ones(len(load), dtype=bool)
        for bc in bcs:
            bc.set(self.varying)
            self._free[bc.dof_indices()[0]] = False
        self.varying[~self._free] -= offset

        correct = self._corrector(a)
        Z, AZ = weakly_held(a, bcs, self._diagonal)
        shifts = np.zeros(Z.shape[1], load.dtype)

        def balance():
            change = np.linalg.solve(Z.T @ AZ, Z.T @ (load - AZ @ shifts) - AZ.T @ self.varying)
            shifts[:] += change
            self.motion = Z.astype(np.longdouble) @ shifts
            return Z @ change

        balance()
        self.doubt = np.full(2, np.inf)
        for _ in range(12):
            step = correct(load - AZ @ shifts - self._apply(self._action, self.varying))
            step -= Z @ np.linalg.lstsq(Z, step)[0]
            self.varying += step
            last, self.doubt = self.doubt, self._relative(step + balance())
            if np.all((self.doubt < 1e-12) | (self.doubt > last / 2)):
                break

    def errors(self, values):
        """The relative errors of a solution, in the norm and in the values."""
        rest = (values - self.motion - self.offset).astype(values.dtype)
        return self._relative(rest - self.varying)

    def _apply(self, form, values):
        self._argument.x.array[:] = values
        return fem.assemble_vector(form).array

    def _energy(self, values):
        return np.sqrt(abs(np.vdot(values, self._apply(self._norm, values))))

    def _relative(self, error):
        varying = (self.varying + self.motion).astype(error.dtype)
        whole = varying + self.offset
        size = max(self._energy(varying), self._energy(whole))
        magnitude = np.sqrt(self._diagonal @ np.abs(whole) ** 2)
        size = size if size > RIGID * magnitude else magnitude
        span = max(np.ptp(varying.real), np.ptp(varying.imag))
        largest = np.abs(whole).max()
        span = max(span, LEAST_SPAN * largest) if span > CONSTANT * largest else largest
        return np.array([self._energy(error) / size, np.abs(error).max() / span])

    def _corrector(self, a):
        """Solves for a residual by GMRES on the action, preconditioned by the LU factors."""
        free = self._free
        A = sparse.csr_array(fem.assemble_matrix(fem.form(a)).to_scipy())[free][:, free]
        scale = sparse.diags_array(1 / np.sqrt(abs(A).max(axis=1).toarray().ravel()))
        shifted = scale @ A @ scale + 1e-15 * sparse.eye_array(A.shape[0])
        factors = splu(sparse.csc_array(shifted), "MMD_AT_PLUS_A", 0.01)

        def solve(load):
            result = np.zeros_like(load)
            result[free] = scale @ factors.solve(scale @ load[free])
            return result

        def product(values):
            return solve(self._apply(self._action, values))

        operator = LinearOperator((len(free),) * 2, product, dtype=A.dtype)
        return lambda load: gmres(operator, solve(load), rtol=1e-4, restart=30, maxiter=1)[0]
