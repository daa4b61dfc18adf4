"""Users' files: grids of values, coefficients from arrays, and saved spaces."""
