"""All that `galerkin` may use of `basisgen` beyond its public names.

It is an interface between the two packages, which ship together, and no promise to users. Each name is
imported when it is first asked for, so this module loads neither torch, gmsh nor matplotlib.
"""

# ruff: noqa: I001

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    # Arrays, the clock, progress, threads and the adaptive loop
    from basisgen.numerics.adapt import Stop, adapt
    from basisgen.support import libraries
    from basisgen.support.arrays import TINY, Array, blocks
    from basisgen.support.deadline import Deadline
    from basisgen.support.progress import progress_bar
    from basisgen.support.threads import one_thread_each

    # Users' formulas, and the checks of their options
    from basisgen.expressions import Expression, parse_matrix, parse_vector
    from basisgen.expressions.evaluation import apply
    from basisgen.expressions.options import assignments, number, tolerance_of, whole
    from basisgen.expressions.switches import branches
    from basisgen.expressions.syntax import SEPARATOR_ADVICE, Operation, Program, fold
    from basisgen.families.parameters import Parameter

    # Meshes, points in them, and functions on them
    from basisgen.mesh import simplex
    from basisgen.mesh.fields import Field, Sampled, as_points, combine, flat, in_user_layout, sample
    from basisgen.mesh.joins import tied_points
    from basisgen.mesh.locate import locate
    from basisgen.mesh.mesh import Mesh
    from basisgen.mesh.quadrature import (
        Points,
        Quadrature,
        in_every_cell,
        network_inputs,
        on_facets,
        quadrature,
    )
    from basisgen.mesh.refine import Refinement
    from basisgen.mesh.singular import ridges

    # The problem: its forms and materials, and what lies behind a basis
    from basisgen.operators import OPERATORS, Operator, eigenproblem
    from basisgen.problem.constraints import Constraints
    from basisgen.problem.eigenproblem import Eigenproblem
    from basisgen.problem.forms import Form, Term, root_of, stretch_by, times
    from basisgen.problem.given import (
        FORCES,
        Given,
        Piecewise,
        as_values,
        by_group,
        check_finite,
        is_elastic,
        point_of,
        variables,
        written,
    )
    from basisgen.problem.materials import Material, MaterialInput, entries
    from basisgen.problem.statement import Statement
    from basisgen.problem.tensors import Tensor
    from basisgen.results import matern
    from basisgen.results.stress import Stress, von_mises
    from basisgen.solvers.modes import Model

    # The search for the jumps and narrow features of a formula
    from basisgen.fem.materials.features import check_bounds, jumps
    from basisgen.fem.materials.hidden import SEEN, spots
    from basisgen.fem.materials.roughness import locking
    from basisgen.fem.materials.search import Findings, halves, search, shares
    from basisgen.fem.materials.zoom import at_every_spot

    # Finite elements
    from basisgen.fem.assembly import System, assemble, rule_for
    from basisgen.fem.climbing import solver_for, to_factor
    from basisgen.fem.resolution import space_for
    from basisgen.fem.space import ElementField, Space
    from basisgen.fem.written_envelope import WrittenEnvelope, leeway, refuse_jumps
    from basisgen.numerics.cholesky import Cholesky
    from basisgen.numerics.conjugate import Iterative
    from basisgen.numerics.lanczos import lowest

    # Stores, files and pictures
    from basisgen import store
    from basisgen.post import plotting
    from basisgen.post.plotting.style import BLUE, FONT, INK, RED, label, new_figure, save_figure, typeset
    from basisgen.post.plotting.views import Graph, view_of
    from basisgen.post.vtu import write_fields
    from basisgen.store.record import array_hash
    from basisgen.support.files import check_file

    # The command line
    from basisgen.cli.options import NUMBER, WHOLE
    from basisgen.support.launch import launch
    from basisgen.support.terminal import (
        CONTEXT,
        MISSED_TOLERANCE,
        json_option,
        print_facts,
        print_json,
        print_table,
        run_command,
    )
else:
    __getattr__, __dir__ = hooks(__name__)
