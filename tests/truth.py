"""The solution of a fine problem, better than a direct solver gives it. Serial only.

An assembled matrix has rounding errors of the size of its stiffness, which can drown a weak term.
So its LU factors only precondition. Residuals come from DOLFINx's assembly of the form's action,
which takes gradients before it multiplies, and the offset is kept apart from the rest.
"""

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


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


class Truth:
    """`offset` + `varying`. `doubt` is its own relative error, in the norm and in the values."""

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
        self.doubt = np.full(2, np.inf)
        for _ in range(12):
            step = correct(load - self._apply(self._action, self.varying))
            self.varying += step
            last, self.doubt = self.doubt, self._relative(step)
            if np.all((self.doubt < 1e-12) | (self.doubt > last / 2)):
                break

    def errors(self, values):
        """The relative errors of a solution, in the norm and in the values."""
        return self._relative((values - self.offset) - self.varying)

    def _apply(self, form, values):
        self._argument.x.array[:] = values
        return fem.assemble_vector(form).array

    def _energy(self, values):
        return np.sqrt(abs(np.vdot(values, self._apply(self._norm, values))))

    def _relative(self, error):
        whole = self.varying + self.offset
        size = max(self._energy(self.varying), self._energy(whole))
        magnitude = np.sqrt(self._diagonal @ np.abs(whole) ** 2)
        size = size if size > RIGID * magnitude else magnitude
        span = max(np.ptp(self.varying.real), np.ptp(self.varying.imag))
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
