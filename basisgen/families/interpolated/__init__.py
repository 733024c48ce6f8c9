"""The design for few parameters that needs no shared mesh: solve at the nodes of a grid, and interpolate."""
