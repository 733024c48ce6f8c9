"""What the solvers need where p ≠ 2, and no eigenproblem gives the last layer."""
