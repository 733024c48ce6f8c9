"""Scripts, CAD files and mesh files, opened in gmsh, which runs in a child process."""
