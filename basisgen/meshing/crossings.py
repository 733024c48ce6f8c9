"""Where a shape's curves cross, which is the usual reason that it cannot be meshed."""

import warnings

import numpy as np
import scipy

from basisgen.cad.shape import Shape
from basisgen.meshing.skeleton import in_balls
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning, InputError

SAMPLES = 40_000  # chords, over all the curves
FEWEST, MOST = 4, 2000  # chords of one curve: enough to close a loop, and a bound on the cost
MEETING = 0.01  # of a chord: lines that pass nearer meet. Chords of curves that cross in space miss a little
END = 1e-3  # of a chord: a curve that is met this near its end only ends on the other
WIDTHS = 10.0 ** -np.arange(3, 9)  # of the secant method's chords, down to the square root of rounding
LEAP = 9  # chords: the most that it moves at once, since nearly parallel ones meet far away
CURL = 0.05  # of a spline's length. A point that is written twice makes a loop of a sixth of its spacing


def uncross(shape: Shape, cut: bool) -> bool:
    """Refuses curves that cross, naming the place. If it may `cut`, small loops go, and it gives True."""
    loops: dict[tuple[int, float], tuple[float, float]] = {}  # neighbouring chords may find one twice
    notes: dict[str, None] = {}
    for (one, other), shares in _crossings(shape):
        what = f"Curve {one} of {shape.name} crosses " + ("itself" if one == other else f"curve {other}")
        what += f" near {shape.describe(shape.on_curves(np.array([one]), shares[None, :1])[0, 0])}"
        if not (cut and one == other and (spans := _curl(shape, one, *shares))):
            raise InputError(
                f"{what}. A boundary that crosses itself has no inside: correct its points there."
            )
        loops |= {(one, round(start, 6)): (start, stop) for start, stop in spans if stop - start > 1e-9}
        notes[f"{what} in a small loop, which is left out. Is a point of it written twice?"] = None
    for (tag, _), span in sorted(loops.items()):
        shape.skipped.setdefault(tag, []).append(span)
    for note in notes:
        warnings.warn(note, BasisWarning, stacklevel=2)
    return bool(loops)


def _crossings(shape: Shape) -> list[tuple[Array, Array]]:
    """Two tags and two shares of their parameter ranges. A curve that ends on another does not cross it."""
    tags, steps = np.array(shape.tags[1]), int(np.clip(SAMPLES // len(shape.tags[1]), FEWEST, MOST))
    points = shape.on_curves(tags, np.tile(np.linspace(0, 1, steps + 1), (len(tags), 1)))
    chords = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3)
    middles, lengths = chords.mean(axis=1), np.linalg.norm(chords[:, 1] - chords[:, 0], axis=1)
    pairs = np.column_stack(in_balls(scipy.spatial.KDTree(middles), middles, (1 + MEETING) * lengths))
    pairs = np.unique(np.sort(pairs, axis=1), axis=0)
    pairs = pairs[(np.diff(pairs)[:, 0] > 1) | (np.diff(pairs // steps)[:, 0] > 0)]
    along, gaps = _meeting(chords[pairs])
    met = (np.abs(along - 0.5) <= 0.5 + 1e-6).all(axis=1) & (gaps < MEETING * lengths[pairs].min(axis=1))
    curves, shares = tags[pairs[met] // steps], (pairs[met] % steps + along[met]) / steps
    inside = (np.abs(shares - 0.5) < 0.5 - END / steps).sum(axis=1) > (curves[:, 0] != curves[:, 1])
    if not inside.any():
        return []
    curves, shares = curves[inside], shares[inside]
    for width in WIDTHS:
        spans = (shares[..., None] + [-width, width]).clip(0, 1)
        along = _meeting(shape.on_curves(curves.ravel(), spans.reshape(-1, 2)).reshape(-1, 2, 2, 3))[0]
        along = np.nan_to_num(along, nan=0.5).clip(-LEAP, LEAP)
        shares = (spans[..., 0] + along * np.diff(spans)[..., 0]).clip(0, 1)
    return list(zip(curves, shares, strict=True))


def _meeting(chords: Array) -> tuple[Array, Array]:
    """Of pairs (pair, 2, end, axis): the shares at which their lines come closest, and the distance there."""
    (a, b), offset = (chords[:, :, 1] - chords[:, :, 0]).swapaxes(0, 1), chords[:, 1, 0] - chords[:, 0, 0]
    normals = np.cross(a, b)
    with np.errstate(all="ignore"):
        normals /= (normals**2).sum(axis=1, keepdims=True)
        along = np.column_stack([(np.cross(offset, other) * normals).sum(axis=1) for other in (b, a)])
        return along, np.linalg.norm(offset - along[:, :1] * a + along[:, 1:] * b, axis=1)


def _curl(shape: Shape, tag: int, low: float, high: float) -> list[tuple[float, float]]:
    """The spans of the loop between two shares at which a curve crosses itself, if that loop is small."""
    steps = np.linspace(0, 1, MOST + 1)
    points = shape.on_curves(np.array([tag]), steps[None])[0]
    lengths = np.cumsum(np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1))
    share = np.ptp(np.interp([low, high], steps, lengths)) / lengths[-1]
    if share < CURL:
        return [(low, high)]
    round_the_end = share > 1 - CURL and len(shape.borders[1, tag]) == 1
    return [(0, low), (high, 1)] if round_the_end else []
