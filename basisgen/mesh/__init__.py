"""The curved mesh: its refinement, quadrature on it, and finding points in it."""
