"""Users' own meshes, from files or from memory, as plain lists of elements."""
