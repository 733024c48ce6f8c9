"""The functions that a solution is made of, or is checked against: modes, finite elements and polynomials."""
