"""From a geometry file to a curved mesh. Nothing outside this package touches gmsh."""
