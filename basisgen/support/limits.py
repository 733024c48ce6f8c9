"""The largest inputs that a build takes. Past one, it refuses before allocating."""

MODES = 2000
WIDTH = 8000  # trial functions of a network
UNKNOWNS = {1: 1_000_000, 2: 1_000_000, 3: 300_000}  # of the finite elements, by dimension
CELL_MATRIX_ENTRIES = 150_000_000  # cells times the square of a cell's unknowns
FEATURE_ENTRIES = 80_000_000  # values and derivatives of a p-harmonic mode's trial functions, at all points
MODE_ENTRIES = 60_000_000  # unknowns times modes
# Of one order on the mesh as it is, which keeps nothing at quadrature points.
FIXED_UNKNOWNS = 4_200_000
FACTORED_UNKNOWNS = 400_000  # of a solid. Up to order 3, only order 1 is factored; past this, not even that
LINEAR_UNKNOWNS = 1_050_000  # of a solid at order 1, whose estimate takes eight times as many
FIXED_MATRIX_ENTRIES = 900_000_000  # as above, at the next order, where they must be formed
FIXED_MODE_ENTRIES = 250_000_000

FILE_BYTES = 1_000_000_000  # of a mesh or CAD file
SCRIPT_BYTES = 10_000_000  # of a .geo file with all that it includes
CURVES = 10_000  # that bound a shape
CELLS = 250_000  # lines, triangles or tetrahedra that are made of a shape
MESH_CELLS = 4_000_000  # and of the user's own mesh
READING_SECONDS = 120.0  # that gmsh may take over one file
BOX_DIMENSIONS = {"separable": 1000, "monte-carlo": 100}
BOX_MODES = {"separable": 200, "monte-carlo": 30}
BOX_TERMS = 20_000  # products in a potential that `separable` takes
BOX_COUPLINGS = 64  # independent products that join the axes before any cut to those after it
BOX_ENTRIES = 40_000_000  # numbers in any one array of a solver on a box
