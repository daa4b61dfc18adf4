"""The C kernels, and PETSc and SLEPc as solvers."""
