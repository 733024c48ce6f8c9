"""Ways to minimise a Rayleigh quotient."""
