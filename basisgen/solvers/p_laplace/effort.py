"""What the steps of a descent cost an `Effort`, from the sizes of their large array operations.

The unit is about a second of one core. The rates were fitted to timings, and decide only when a build stops.
"""

from dataclasses import dataclass
from math import comb

from basisgen.mesh.mesh import Mesh

TABLE_ENTRY, GRAM, CUBE, TABLE_PASS = 5e-9, 3e-11, 1e-10, 2e-9  # for each entry, × width, width³; a step
FACTORING, SOLVING = 1.5e-7, 8e-9  # for each entry of the cell matrices, times the fill
FLAT_FILL, SOLID_NODES = 0.35, 20_000  # the fill below 3D; and in 3D, the nodes that add 1 to it
CALL, POINT = 2e-4, 1.2e-7  # of the quotient: its overhead, and each point
EVALUATION = 1.5e-8  # of each value and derivative of a hidden unit, with its share of checks and gradients


@dataclass(frozen=True)
class Costs:
    """Of a descent in one space of trial functions."""

    factoring: float
    step: float

    def of(self, factorings: float, steps: float) -> float:
        return factorings * self.factoring + steps * self.step

    @staticmethod
    def of_features(width: int, entries: int, points: int) -> "Costs":
        factoring = entries * (TABLE_ENTRY + GRAM * width) + CUBE * width**3
        return Costs(factoring, TABLE_PASS * entries + CALL + POINT * points)

    @staticmethod
    def of_elements(mesh: Mesh, order: int, points: int) -> "Costs":
        cells, nodes = len(mesh.cells), comb(order + mesh.dimension, order)
        entries = cells * nodes**2 * (1 + cells * nodes / SOLID_NODES if mesh.dimension == 3 else FLAT_FILL)
        return Costs(*(rate * entries + CALL + POINT * points for rate in (FACTORING, SOLVING)))
