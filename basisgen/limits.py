"""The largest inputs that a build takes. Past one, it refuses before allocating."""

MODES = 2000
WIDTH = 8000  # trial functions of a network
UNKNOWNS = {1: 1_000_000, 2: 1_000_000, 3: 300_000}  # of the finite elements, by dimension
CELL_MATRIX_ENTRIES = 150_000_000  # cells times the square of a cell's unknowns
MODE_ENTRIES = 60_000_000  # unknowns times modes
