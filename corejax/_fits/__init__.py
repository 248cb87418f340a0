"""Critical points, fits, convergence and extrapolation."""
