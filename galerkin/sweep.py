"""The result of `response`: damped oscillators, seen at some points."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from basisgen import Basis, InputError
from basisgen.kernel import (
    TINY,
    Array,
    ElementField,
    Field,
    Model,
    Points,
    Stress,
    combine,
    is_elastic,
    number,
    quadrature,
    sample,
    von_mises,
)
from galerkin import pictures
from galerkin.solution import Solution, on_rule
from galerkin.stresses import COARSE, SAFETY, mean_size, stress_error, typical

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Joined:
    """The functions of several fields in turn, or these (function, combination) amounts of them."""

    parts: tuple[Field, ...]
    amounts: Array | None = None

    @property
    def components(self) -> int:
        return self.parts[0].components

    def __len__(self) -> int:
        return sum(map(len, self.parts)) if self.amounts is None else self.amounts.shape[1]

    def at(self, points: Points) -> tuple[Array, Array]:
        values, gradients = map(np.concatenate, zip(*(part.at(points) for part in self.parts), strict=True))
        if self.amounts is None:
            return values, gradients
        return combine(self.amounts, values), combine(self.amounts, gradients)


@dataclass(frozen=True, eq=False)
class Oscillators:
    """(λ − ω² + 2iζ√λ ω) a = force + ω² carried, for each function of unit mass. The lifting comes last."""

    eigenvalues: Array
    errors: Array  # of those, relative
    forces: Array
    carried: Array  # the lifting's inertia
    damping: float

    def _gains(self, hertz: Array) -> Array:
        omega = 2 * np.pi * hertz[:, None]
        stiffness = self.eigenvalues - omega**2 + 2j * self.damping * np.sqrt(self.eigenvalues) * omega
        if not stiffness[:, self.eigenvalues > 0].all():
            raise InputError("With no --damping, the response at a resonance is infinite. Give some.")
        return np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness != 0)

    def amounts(self, hertz: Array) -> Array:
        """(frequency, function)"""
        drive = self.forces + (2 * np.pi * hertz[:, None]) ** 2 * self.carried
        return np.column_stack([drive * self._gains(hertz), np.ones(len(hertz))])

    def recovery(self, hertz: Array, shift: float) -> Array:
        """(frequency, function + 1): the inertia and damping forces, and the load, that K + shift M bears."""
        omega, roots = 2 * np.pi * hertz[:, None], np.sqrt(np.append(self.eigenvalues, 0))
        factors = shift + omega**2 - 2j * self.damping * roots * omega
        return np.column_stack([factors * self.amounts(hertz), np.ones(len(hertz))])

    def detuning(self, hertz: Array) -> Array:
        """(frequency,): the relative error that the eigenvalues' errors make. Resonance magnifies it."""
        amounts = self.amounts(hertz)[:, :-1]
        changes = amounts * self._gains(hertz) * self.errors * self.eigenvalues
        return np.linalg.norm(changes, axis=1) / (np.linalg.norm(amounts, axis=1) + TINY)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Response:
    """Under loads F cos ωt, a probe moves as amplitude · cos(ωt + phase). `galerkin.response` makes one.

    hertz: (frequency,). points: (probe, axis), in the basis's unit of length.
    values, amplitude, phase: (probe, frequency[, component]): the complex U, |U|, and arg U in radians.
    stress, von_mises: of an elastic basis: complex (probe, frequency, axis, axis), and the largest
        von Mises stress over a cycle, (probe, frequency).
    error, stress_error: (probe, frequency), or None: estimated, relative to the value at the probe, or to
        the body's root mean square where that is larger.
    resonances: the natural frequencies within the range. The peaks may fall between the steps.
    tolerance, settings, seconds: as a Solution's.

    >>> basis = basisgen.build("square.geo", modes=6, method="fem")
    >>> r = galerkin.response(basis, source=1, hertz="0:1", damping=0.02, probe=[[0.5, 0.5]])
    >>> abs(r.at(r.resonances[0])([[0.5, 0.5]])).round(2)
    array([2.05])
    """

    hertz: Array
    points: Array
    tolerance: float
    settings: Mapping[str, Any]
    seconds: float
    _oscillators: Oscillators
    _basis: Basis
    _model: Model  # for its problem, and the mesh that the fields lie on
    _field: Field  # the oscillators' functions
    _modal: Array  # (mode, oscillator)
    _checks: tuple[tuple[ElementField, float], ...]  # for `Oscillators.recovery`, each with its shift
    _poles: Array

    @cached_property
    def values(self) -> Array:
        return self._swept(sample(self._model.mesh, self._field, self.points)[0])

    @property
    def amplitude(self) -> Array:
        return np.abs(self.values)

    @property
    def phase(self) -> Array:
        return np.angle(self.values)

    @property
    def stress(self) -> Array:
        return self._stress(self._field).trimmed(self._tensors)

    @property
    def von_mises(self) -> Array:
        return von_mises(self._tensors)

    @property
    def resonances(self) -> Array:
        natural = np.sqrt(self._oscillators.eigenvalues[: len(self._modal)]) / (2 * np.pi)
        return natural[(natural > 0) & (natural >= self.hertz.min()) & (natural <= self.hertz.max())]

    @cached_property
    def error(self) -> Array | None:
        if not self._checks:
            return None
        (check, shift), mesh = self._checks[0], self._model.mesh
        moved, rule = self._model.problem.operator.displacement, quadrature(mesh, COARSE)
        body = moved(self._field.at(rule)[0].swapaxes(0, 1)).swapaxes(0, 1)
        floor = mean_size(body, rule, self._oscillators.amounts(self.hertz))
        gap = self.values - self._swept(sample(mesh, check, self.points)[0], shift)
        gap, size = (np.linalg.norm(moved(np.atleast_3d(each).T), axis=0).T for each in (gap, self.values))
        return SAFETY * gap / (np.maximum(size, floor) + TINY) + self._oscillators.detuning(self.hertz)

    @cached_property
    def stress_error(self) -> Array | None:
        if not self._checks or not is_elastic(self._model.problem):
            return None
        checks = [self._swept(self._stress(check)(self.points), shift) for check, shift in self._checks]
        floor = typical(self._stress(self._field), self._oscillators.amounts(self.hertz))
        return stress_error(self._tensors, checks, floor) + self._oscillators.detuning(self.hertz)

    @property
    def converged(self) -> bool | None:
        """Whether every `error` is within the tolerance; None without an estimate."""
        return None if self.error is None else not (self.error > self.tolerance).any()

    def __repr__(self) -> str:
        return f"<Response: {len(self.points)} probe(s), {self.hertz.min():g} to {self.hertz.max():g} Hz>"

    def at(self, hertz: float) -> Solution:
        """The whole body at this frequency, at the instant when it is furthest from rest."""
        if not self.hertz.min() <= (hertz := number("hertz", hertz)) <= self.hertz.max():
            raise InputError(f"{hertz:g} Hz is outside the range of {self!r}.")
        frequency, model = np.array([hertz]), self._model
        amounts, rule = self._oscillators.amounts(frequency)[0], quadrature(model.mesh, COARSE)
        body = np.tensordot(amounts, self._field.at(rule)[0], 1)
        squares = body * (
            model.problem.inertia(rule, body.real[None]) + 1j * model.problem.inertia(rule, body.imag[None])
        )
        turn = np.exp(-0.5j * np.angle((squares * rule.weights).sum()))
        field = Joined((self._field,), (turn * amounts).real[:, None])
        checks = tuple(
            replace(check, values=check.values @ (turn * self._oscillators.recovery(frequency, shift)).real.T)
            for check, shift in self._checks
        )
        error = None
        if checks:
            pair = Joined((field, checks[0])).at(rule)[0]
            gap, size = mean_size(pair, rule, np.array([[1, -1], [1, 0]]))
            error = float(SAFETY * gap / (size + TINY) + self._oscillators.detuning(frequency)[0])
        values, gradients = on_rule(self._basis, model.mesh, field)
        return Solution(
            coefficients=self._modal @ (turn * amounts[:-1]).real,
            error=error,
            tolerance=self.tolerance,
            points=self._basis.points,
            weights=self._basis.weights,
            values=values[0],
            gradients=gradients[0],
            settings={"pde": "response", "hertz": hertz, **self.settings, "static_correction": True},
            seconds=self.seconds,
            _model=model,
            _field=field,
            _poles=self._poles,
            _checks=tuple(map(self._stress, checks)) if is_elastic(model.problem) else (),
        )

    def summary(self) -> dict[str, Any]:
        """What `galerkin response --json` prints."""
        peaks = (
            replace(self, hertz=self._peaks)._curves()
            if len(self._peaks)
            else {"hertz": self.resonances.tolist()}
        )
        return {
            **self.settings,
            "points": self.points.tolist(),
            **self._curves(),
            "resonances": peaks,
            "tolerance": self.tolerance,
            "converged": self.converged,
            "seconds": self.seconds,
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Amplitude, phase and any stress, through the peaks too. With a path, the figure is saved too."""
        return pictures.draw_response(replace(self, hertz=np.union1d(self.hertz, self._peaks)), path)

    @property
    def _peaks(self) -> Array:
        """The resonances, where the response is finite."""
        return self.resonances if self._oscillators.damping else np.empty(0)

    @property
    def _largest(self) -> float:
        """The frequency at which a probe moves most."""
        full = replace(self, hertz=np.union1d(self.hertz, self._peaks))
        moved = self._model.problem.operator.displacement(np.atleast_3d(full.amplitude).T)
        return float(full.hertz[np.nan_to_num(np.linalg.norm(moved, axis=0)).max(axis=1).argmax()])

    def _curves(self) -> dict[str, Any]:
        names = ["hertz", "amplitude", "phase", "error"]
        names += ["von_mises", "stress_error"] if is_elastic(self._model.problem) else []
        return {name: np.asarray(getattr(self, name)).tolist() for name in names}

    def _stress(self, field: Field) -> Stress:
        return Stress(self._model.problem, self._model.mesh, field)

    @cached_property
    def _tensors(self) -> Array:
        return self._swept(self._stress(self._field)(self.points))

    def _swept(self, values: Array, shift: float | None = None) -> Array:
        """(function, probe, …) -> (probe, frequency, …). A check's functions come with its shift."""
        own = self._oscillators
        amounts = own.amounts(self.hertz) if shift is None else own.recovery(self.hertz, shift)
        return np.tensordot(amounts, values, 1).swapaxes(0, 1)
