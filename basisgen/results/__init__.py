"""What a build returns: Basis, Family and BoxBasis."""
