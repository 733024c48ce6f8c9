"""What the user gives a problem: sources, boundary values and initial values."""
