"""A sum of products of one-dimensional networks, whose integrals are all one-dimensional."""
