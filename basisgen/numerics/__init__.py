"""Linear algebra, optimisers and the adaptive loop. Nothing here knows a mesh."""
