"""The one build driver: options to a problem, the problem to a solver, and its answer to a result.

It is not named build.py, as that module would hide the function `basisgen.build`.
"""

import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from math import tau
from typing import Any

from basisgen.cad.meshes.files import Geometry
from basisgen.expressions import is_matrix
from basisgen.expressions.options import assignments, number, numbers, seconds_of, tolerance_of, whole
from basisgen.families.solver import FamilySolver, pose_family
from basisgen.fem.materials.varying import warn_of_spots
from basisgen.meshing.imported import Extras
from basisgen.meshing.reader import start_reading
from basisgen.operators import pose
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.materials import Entries, MaterialInput, TensorInput, entries, take_arrays
from basisgen.problem.statement import Statement
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.family import Family
from basisgen.results.result import Result
from basisgen.solvers import auto, block, fem, fixed_order, p_laplace, sequential
from basisgen.solvers.auto import hand_over
from basisgen.solvers.band import BandSolver
from basisgen.solvers.box import monte_carlo, separable
from basisgen.solvers.box.posing import pose_box
from basisgen.solvers.job import Job, Solver
from basisgen.solvers.request import Posing, Request
from basisgen.solvers.solution import Solution
from basisgen.store.checkpoint import StoredCheckpoint
from basisgen.support.checkpoint import Checkpoint
from basisgen.support.deadline import Deadline
from basisgen.support.errors import BasisWarning, InputError
from basisgen.support.settings import SettingsSource, read_settings

log = logging.getLogger(__name__)
Names = str | int | Iterable[str | int]
# A shape's error may take a twentieth of the tolerance, up to these: for a plain shape, and for a CAD part.
SHAPE_SHARE, SHAPE_ERROR, PART_ERROR = 1 / 20, 1e-5, 5e-5

# By the kind of problem and the method. A package loads torch only when its solver is first used.
SOLVERS: dict[str, Mapping[str, Solver[Any]]] = {
    "geometry file": {"auto": auto, "block": block, "sequential": sequential, "fem": fem},
    "fixed order": {"fem": fixed_order},
    "p-harmonic basis": {"auto": p_laplace, "block": p_laplace, "sequential": sequential},
    "family": {method: FamilySolver(method) for method in ("auto", "block", "sequential", "fem")},
    "box": {"separable": separable, "monte-carlo": monte_carlo},
}


def build(
    domain: Geometry | None = None,
    *,
    modes: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    method: str | None = None,
    order: int | None = None,
    dirichlet: Names = (),
    neumann: Names = (),
    hold: Mapping[Any, str | Iterable[str]] | str | Iterable[str] = (),
    periodic: Mapping[Any, str | int] | str | Iterable[str] = (),
    robin: MaterialInput | None = None,
    operator: str = "laplace",
    p: float = 2.0,
    coefficient: TensorInput | None = None,
    potential: MaterialInput | None = None,
    density: MaterialInput | None = None,
    young: MaterialInput | None = None,
    poisson: MaterialInput | None = None,
    stiffness: TensorInput | None = None,
    thickness: MaterialInput | None = None,
    plane_strain: bool = False,
    set: Mapping[str, float] | str | Iterable[str] = (),
    param: Mapping[str, Any] | str | Iterable[str] = (),
    box: int | None = None,
    extent: tuple[float, float] | str | None = None,
    envelope: str | None = None,
    settings: SettingsSource = None,
    trust: bool = False,
    seed: int = 0,
    device: str = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
    solid: bool = False,
    name: Mapping[str, str] | str | Iterable[str] = (),
    band: tuple[float, float] | str | None = None,
    band_hertz: tuple[float, float] | str | None = None,
) -> Any:
    """The first modes of a domain: a Basis, a Family with `param`, or a BoxBasis with `box`.

    Mode k minimises the Rayleigh quotient among the functions orthogonal to the modes before it:

        λ = (∫ c |∇u|^p + V |u|^p) / ∫ ρ |u|^p,   so for p = 2,   −∇·(c ∇u) + V u = λ ρ u.

    In elasticity the numerator is ∫ σ(u) : ε(u) + V u·u, and λ is the squared angular frequency. Units are
    any consistent set, with the file's unit of length L; SI is shown below. A material is a number, an
    expression in x, y and z, or a mapping from regions to these.

    domain: a geometry file or a mesh file; (vertices, cells), as arrays (vertex, axis) and (cell, corner); or
        a meshio.Mesh. On a mesh, a material may also be an array with a value for each vertex or each cell.
    solid: takes the volume that a closed surface encloses, in place of the surface.
    name: {group: condition}, such as {"base": "z<1e-6"}, names the boundary facets where each holds.
    modes: how many; 15 by default, or 1 on a box.
    band, band_hertz: (low, high) or "LO:HI", in place of `modes`: every mode whose λ, or √λ / 2π, lies in
        the range, by finite elements. The result's `first` is the lowest one's place in the spectrum.
    tol: the relative error to reach in each eigenvalue; by default 1e-6 if linear in 1D or 2D, and up to
        1e-3 if linear in 3D; 3e-3 on a dense mesh. The result's `tolerance` says. A miss is a BasisWarning,
        with `converged` false.
    max_time: seconds, after which the best basis so far is returned.
    method: "block" or "sequential", the networks; "fem"; on a box "separable" or "monte-carlo". The default,
        "auto", is "block" if that is quick or an option is for a network, and else "fem".
    order: finite elements of this order on the mesh as it is; 1 gives what LaPy gives. The errors are still
        against the shape's true modes, and no tolerance applies unless `tol` is given.
    dirichlet, neumann: boundary groups to fix and to free, by name, by number or as "all". The whole
        boundary is fixed, unless `dirichlet` names some of it.
    hold: {group: directions} along which a vector field is zero, from "x", "y", "z", "normal" and "tangent",
        between commas. As with `dirichlet`, a boundary that no option names is then free.
    periodic: {group: the group on which the field repeats it}. The translation or rotation between them is
        found, and vectors turn with it.
    robin: {group: β}, with β ≥ 0 in c/L: the group is not fixed, and the numerator gains ∫ β u² over it,
        so that c ∂u/∂n + βu = 0 there. That is convection, or springs under a solid.
    operator: "laplace", "vector-laplace", "elasticity" or "plate".
    p: above 1; any but 2 gives a p-harmonic basis.
    coefficient, potential, density: the materials c > 0, V (in c/L²) and ρ > 0 (kg/m³); 1, 0 and 1 by
        default. λ is in c/(ρ L²). c may be a symmetric positive tensor [[a, b], [b, c]], as text or as rows.
    young, poisson: for elasticity and plates, the materials E (Pa) and ν.
    stiffness: in their place for elasticity, Voigt's matrix (Pa) with engineering shears, in the order
        xx, yy, xy, or xx, yy, zz, yz, xz, xy.
    thickness: a plate's, t in L, as a material. Its components are the deflection w and two slopes θ, and its
        mass is ∫ ρ t w² + ρ t³ |θ|² / 12.
    plane_strain: in place of plane stress, in 2D.
    set: {name: number} for variables of the file or of the expressions.
    param: {name: (low, high) or [values]} for those that are to vary.
    box, extent: the dimension of a cube that takes the file's place, and each side's (low, high), in L.
    envelope: an expression that vanishes on the fixed boundary, for the network to multiply.
    settings: the solver's own, as a mapping or a TOML file. An unknown key's error lists the known ones.
    trust: lets the file run other programs.
    seed, device: the same seed gives the same basis; the device is torch's.
    checkpoint: where a long build keeps its state, to resume from. Nothing else is written: see the
        result's `save`, then `load`, `verify`, `plot` and `export`.

    >>> basis = basisgen.build("square.geo", modes=3, coefficient=2)
    >>> (basis.eigenvalues / np.pi**2).round(4)
    array([ 4., 10., 10.])
    """
    order, levels = None if order is None else whole("--order", order, 1), _levels(band, band_hertz, modes)
    if order or levels:
        others: dict[str, Any] = {
            "box": box,
            "param": param or None,
            "envelope": envelope,
            "settings": settings or None,
        }
        others |= {"p": None if number("--p", p) == 2 else p, "device": str(device) != "cpu" or None}
        _check_elements("--order" if order else "A band", method, others)
        if not order and method != "fem":
            hand_over("a network finds only the lowest modes")
        method, settings = "fem", None if levels else {"order": order}
    for_network = envelope is not None or str(device) != "cpu" or bool(settings)
    if method in (None, "", "auto"):
        method = "separable" if box is not None else "block" if for_network else "auto"
    materials, arrays = take_arrays(
        coefficient=coefficient,
        potential=potential,
        density=density,
        young=young,
        poisson=poisson,
        stiffness=stiffness,
        thickness=thickness,
    )
    request = Request(
        domain=domain,
        count=(15 if box is None else 1) if modes is None else whole("--modes", modes, 1),
        tol=None if tol is None else tolerance_of(tol),
        max_time=None if max_time is None else seconds_of(max_time),
        method=str(method),
        settings=settings,
        trust=trust,
        seed=whole("--seed", seed, 0),
        device=str(device),
        checkpoint=None if checkpoint is None else os.path.expanduser(checkpoint),
        param=assignments("--param", param),
        box=box,
        extent=extent,
        extras=Extras(bool(solid), assignments("--name", name), arrays),
    )
    statement = Statement(
        operator=operator,
        p=number("--p", p),
        plane_strain=bool(plane_strain),
        dirichlet=_names(dirichlet),
        neumann=_names(neumann),
        hold=_by_group("--hold", hold, "GROUP=DIRECTIONS"),
        periodic=_by_group("--periodic", periodic, "GROUP=GROUP"),
        robin=entries(robin),
        envelope=None if envelope is None else str(envelope),
        values=numbers("--set", set),
        **materials,
    )
    _check_terms(request, statement)
    if box is not None:
        result = _drive("box", pose_box, BoxBasis, request, statement)
    elif levels:
        result = _drive("band", _pose_file, Basis, request, statement, {"fem": BandSolver(levels, order)})
    elif param:
        result = _drive("family", pose_family, Family, request, statement)
    else:
        kind = "fixed order" if order else "geometry file" if statement.p == 2 else "p-harmonic basis"
        result = _drive(kind, _pose_file, Basis, request, statement)
    if not result.converged:
        remedy = "Allow more --max-time" if max_time else "Ask for fewer modes, give a long --max-time"
        remedy = "Raise --order or leave it out" if order else remedy
        warnings.warn(
            f"The estimated error {result.errors.max():.1e} misses the tolerance {result.tolerance:g}. "
            f"{remedy}, or accept it with a larger --tol.",
            BasisWarning,
            stacklevel=2,
        )
    return result


def _check_terms(request: Request, statement: Statement) -> None:
    """Refuses at once what `Eigenproblem.only_term` would only after the mesh and the reference."""
    if any(not group for group, _ in statement.robin):
        raise InputError("--robin takes GROUP=EXPRESSION, such as all=1.")
    asker = "--p" if statement.p != 2 else "--method sequential" if request.method == "sequential" else ""
    richer = {
        **{f"--{name}": getattr(statement, name) for name in ("robin", "hold", "periodic", "stiffness")},
        "--operator plate": statement.operator == "plate",
        "a tensor for --coefficient": any(is_matrix(text) for _, text in statement.coefficient),
    }
    for option, given in richer.items():
        other = asker or "--envelope" * (
            option in ("--hold", "--periodic") and statement.envelope is not None
        )
        if other and given:
            raise InputError(f"{other} does not go with {option}. Leave one out.")


def _levels(band: Any, hertz: Any, modes: int | None) -> tuple[float, float] | None:
    """A band's ends, as eigenvalues."""
    if band is None and hertz is None:
        return None
    if sum(each is not None for each in (band, hertz, modes)) > 1:
        raise InputError("--modes, --band and --band-hertz each say which modes to find. Give one.")
    option, given = ("--band", band) if hertz is None else ("--band-hertz", hertz)
    ends = given.split(":") if isinstance(given, str) else list(given) if isinstance(given, Iterable) else []
    if len(ends) != 2:
        raise InputError(f"{option} takes LO:HI, not {given!r}.")
    low, high = (number(f"Each end of {option}", end) for end in ends)
    if not low < high or (hertz is not None and low < 0):
        raise InputError(
            f"{option} runs from {low:g} to {high:g}. Give the lower first{', from 0' * (hertz is not None)}."
        )
    return (low, high) if hertz is None else (tau * low * tau * low, tau * high * tau * high)


def _check_elements(asker: str, method: str | None, others: Mapping[str, object]) -> None:
    given = [f"--{name}" for name, value in others.items() if value is not None]
    if given := given + [f"--method {method}"] * (method not in (None, "", "auto", "fem")):
        raise InputError(
            f"{asker} means finite elements for one linear problem on one mesh, so it does not go with "
            f"{given[0]}. Leave one of the two out."
        )


def _drive(
    kind: str,
    posing: Posing,
    result: type[Result],
    request: Request,
    statement: Statement,
    solvers: Mapping[str, Solver[Any]] | None = None,
) -> Result:
    deadline, solvers = Deadline(request.max_time), solvers or SOLVERS[kind]
    if request.method not in solvers:
        if kind == "p-harmonic basis" and request.method in SOLVERS["geometry file"]:
            raise InputError(
                f"--method {request.method} solves linear problems only. With --p, use block or sequential."
            )
        raise InputError(
            f"There is no method '{request.method}' for a {kind}. Choose from {', '.join(solvers)}."
        )
    with posing(request, statement) as (method, posed):
        solver = solvers[method]
        settings: Any = read_settings(solver.Settings, request.settings)  # any torch loads as gmsh meshes
        problem = posed()
    tolerance = request.tol or solver.default_tolerance(problem, request.count)
    name = problem.domain.name if isinstance(problem, Eigenproblem) else f"a {kind}"
    wanted = "a band" if kind == "band" else f"{request.count} modes"
    log.info("Solving for %s of %s by %s, to %g", wanted, name, method, tolerance)
    if method in ("auto", "block"):
        log.info("Finite elements come first, as the reference against which a network is checked")
    identity = [*problem.identity, request.count, tolerance, method, request.seed, asdict(settings)]
    checkpoint = (
        Checkpoint() if request.checkpoint is None else StoredCheckpoint(request.checkpoint, identity)
    )
    job = Job(problem, request.count, tolerance, settings, request.seed, request.device, deadline, checkpoint)
    answer = solver.solve(job)
    if isinstance(answer, Solution) and answer.errors.max() > tolerance:
        warn_of_spots(problem, answer.rule)
    return result._of(job, answer, method)


@contextmanager
def _pose_file(request: Request, statement: Statement) -> Iterator[tuple[str, Callable[[], Eigenproblem]]]:
    """The default tolerance depends on the shape, so the shape is meshed for the least that it may be."""
    assert request.domain is not None
    accuracy = min(SHAPE_ERROR, SHAPE_SHARE * (request.tol or 1e-6))
    for_parts = min(
        PART_ERROR, SHAPE_SHARE * (request.tol or (1e-4 if statement.operator == "laplace" else 1e-3))
    )
    with start_reading(
        request.domain,
        values=statement.values,
        trust=request.trust,
        accuracy=accuracy,
        for_parts=for_parts,
        periodic=statement.periodic,
        extras=request.extras,
        sliding=statement.sliding,
    ) as reading:
        yield request.method, lambda: pose(reading.result(), statement)


def _by_group(option: str, given: Any, form: str) -> Entries:
    """From a mapping, pairs, or strings of that form. A list on the right is joined by commas."""
    items = (
        given.items() if isinstance(given, Mapping) else [given] if isinstance(given, str) else given or ()
    )
    pairs = []
    for item in items:
        parts = item.split("=") if isinstance(item, str) else item if isinstance(item, Iterable) else ()
        if len(pair := [",".join(_names(part)).strip() for part in parts]) != 2 or not all(pair):
            raise InputError(f"{option} takes {form}, not {item!r}.")
        pairs.append((pair[0], pair[1]))
    return tuple(pairs)


def _names(given: Names | None) -> tuple[str, ...]:
    return () if given is None else (str(given),) if isinstance(given, str | int) else tuple(map(str, given))
