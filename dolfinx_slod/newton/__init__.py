"""Newton's method around PETSc's SNES: its linear solver, when it stops, and why it failed."""
