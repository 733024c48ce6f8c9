"""A family, an equation and some trial functions, reduced to the arrays that a worker needs.

The load of a manufactured solution T is the weak form a(T, v). Its error is ∫|T − T̂|² / ∫|T|².
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from basisgen import InputError
from basisgen.kernel import Array, combine, flat
from galerkin.equations import Equation
from galerkin.equations.linear import Linear
from galerkin.equations.p_laplace import PLaplace, slopes_of
from galerkin.manufactured import Family
from galerkin.manufactured.coefficient import RandomCoefficient
from galerkin.manufactured.polynomial import Polynomial
from galerkin.spaces.projection import Trial

TABLE_LIMIT = 250_000_000  # numbers in the random coefficient's table of stiffness matrices
CACHED = 100_000  # numbers in a batch's fields, under a megabyte, to suit a processor's cache
MATRICES = 1_000_000  # numbers in a batch's stiffness matrices: more takes memory, and fewer take more calls
SUPERPOSED = 2048  # samples in a batch, where each is only a few numbers


class Experiment(ABC):
    chunk: ClassVar[int]  # samples in one task. The random numbers depend on it, so it never changes
    pilot: ClassVar[int]  # samples for each point of the error against the modes

    draws: int  # random numbers in one sample
    batch: int  # samples that are worked on together

    @abstractmethod
    def errors(self, draws: Array) -> Array:
        """(sample, draw) -> (sample,); NaN where a sample fails."""

    def run(self, seed: int, chunk: int, count: int) -> Array:
        """The first errors of one chunk. They depend on nothing but the seed and the chunk's number."""
        rng, errors = np.random.default_rng([seed, chunk]), np.empty(count)
        with np.errstate(all="ignore"):
            for start in range(0, count, self.batch):
                size = min(self.batch, count - start)
                errors[start : start + size] = self.errors(rng.random((size, self.draws)))
        return np.where(np.isfinite(errors), errors, np.nan)


def experiment_for(equation: Equation, family: Family, trial: Trial) -> Experiment:
    if isinstance(equation, PLaplace):
        return Nonlinear(equation, family, trial)
    assert isinstance(equation, Linear)
    if isinstance(family, Polynomial):
        return Superposed(equation, family, trial)
    if isinstance(family, RandomCoefficient):
        return Tabulated(equation, family, trial)
    return Pointwise(equation, family, trial)


class Superposed(Experiment):
    """The family and the equation are both linear, so each term is solved once."""

    chunk, pilot = 2**18, 10_000

    def __init__(self, equation: Linear, family: Polynomial, trial: Trial) -> None:
        self.draws, self.batch = family.draws, SUPERPOSED
        loads = trial.test(*equation.weak_form(trial.rule, family.values, family.gradients))
        found = combine(equation.inverse(trial) @ loads, trial.values)
        self.gaps = _root(family.values - found, trial)  # |draws @ gaps| = ‖T − T̂‖
        self.sizes = _root(family.values, trial)  # |draws @ sizes| = ‖T‖

    def errors(self, draws: Array) -> Array:
        return _squares(draws @ self.gaps) / _squares(draws @ self.sizes)


class Tabulated(Experiment):
    """The stiffness and the loads are linear in the coefficient, so each spline's are assembled once."""

    chunk, pilot = 2**11, 500

    def __init__(self, equation: Linear, family: RandomCoefficient, trial: Trial) -> None:
        equation.problem.only_term("--family coefficient")
        kept, terms, splines, rule = equation.determined(trial), family.polynomial, family.splines, trial.rule
        count = kept.shape[1]
        shape = (splines.shape[0], count, count + terms.draws)
        if np.prod(shape) > TABLE_LIMIT:
            most = int(np.sqrt(TABLE_LIMIT / shape[0])) - terms.draws
            raise InputError(
                f"--family coefficient is past its memory limit here. Use at most --modes {most}."
            )
        values = np.concatenate([combine(kept, trial.values), terms.values])
        gradients = np.concatenate([combine(kept, trial.gradients), terms.gradients])
        sources, fluxes = equation.weak_form(rule, values, gradients)
        # With the points first, those under one spline are quick to pick out.
        tests = gradients[:count].reshape(count, -1, len(rule)).T.copy()
        fluxes = fluxes.reshape(len(fluxes), -1, len(rule)).T.copy()
        self.table = np.empty(shape)  # (spline, test function, trial function or term)
        for node in range(shape[0]):
            own = slice(*splines.indptr[node : node + 2])
            points = splines.indices[own]
            weighted = tests[points] * (splines.data[own] * rule.weights[points])[:, None, None]
            self.table[node] = weighted.reshape(-1, count).T @ fluxes[points].reshape(-1, shape[2])
        self.constant = flat(values[:count] * rule.weights) @ flat(sources).T  # from V and the wavenumber
        self.root = _root(values, trial)  # |(coefficients, draws) @ root| is the norm of that combination
        self.family, self.draws = family, family.draws
        self.batch = int(np.clip(MATRICES // self.table[0].size, 8, 256))

    def errors(self, draws: Array) -> Array:
        terms, field = self.family.amounts(draws)
        matrices, count = combine(field.T, self.table), len(self.constant)
        matrices += self.constant
        found = np.linalg.solve(matrices[..., :count], matrices[..., count:] @ terms[..., None])[..., 0]
        exact = terms @ self.root[count:]
        return _squares(exact - found @ self.root[:count]) / _squares(exact)


class Pointwise(Experiment):
    """A linear equation, with each solution evaluated at every point."""

    chunk, pilot = 2**9, 200

    def __init__(self, equation: Linear, family: Family, trial: Trial) -> None:
        self.family, self.draws, self.batch = family, family.draws, _batch(trial)
        self.values, self.weights, inverse = trial.values, trial.rule.weights, equation.inverse(trial)
        sources, fluxes = equation.weak_form(trial.rule, trial.values, trial.gradients)  # it is symmetric
        # (entry of T, function): its share in each coefficient
        self.from_values = flat(sources * self.weights).T @ inverse if sources.any() else None
        self.from_gradients = flat(fluxes * self.weights).T @ inverse

    def errors(self, draws: Array) -> Array:
        values, gradients = self.family.solutions(draws)
        found = flat(gradients) @ self.from_gradients
        if self.from_values is not None:
            found += flat(values) @ self.from_values
        return _relative(values, combine(found.T, self.values), self.weights)


class Nonlinear(Experiment):
    """The p-Laplace equation. Newton's method is given the load, and nothing else of T."""

    chunk, pilot = 2**8, 48

    def __init__(self, equation: PLaplace, family: Family, trial: Trial) -> None:
        self.family, self.draws, self.batch = family, family.draws, _batch(trial)
        self.energy, transform = equation.energy(trial, equation.determined(trial))
        self.values, self.weights = combine(transform, trial.values), trial.rule.weights
        self.scales = equation.scales(trial.rule)

    def errors(self, draws: Array) -> Array:
        values, gradients = self.family.solutions(draws)
        slopes = slopes_of(self.scales, values, gradients)
        unit = np.abs(slopes).max(axis=(1, 2), keepdims=True)  # the error is the same for any multiple of T
        weights = np.tile(self.energy.weights, (len(draws), 1))
        if (factors := self.family.factors(draws)) is not None:
            weights[:, : factors.shape[1]] *= factors
        found, converged = self.energy.minimise(self.energy.loads(slopes / unit, weights), weights)
        errors = _relative(values / unit, combine(found.T, self.values), self.weights)
        return np.where(converged, errors, np.nan)


def _batch(trial: Trial) -> int:
    """A power of two, so that it divides a chunk."""
    return 2 ** int(np.clip(np.log2(CACHED / trial.gradients[0].size), 3, 7))


def _root(functions: Array, trial: Trial) -> Array:
    """R with R·Rᵀ their Gram matrix, found without squaring, so that tiny errors keep their digits."""
    return np.transpose(np.linalg.qr(flat(functions * np.sqrt(trial.rule.weights)).T, mode="r")).copy()


def _squares(rows: Array) -> Array:
    return np.einsum("si,si->s", rows, rows)


def _relative(exact: Array, found: Array, weights: Array) -> Array:
    return ((exact - found) ** 2 @ weights).sum(axis=1) / (exact**2 @ weights).sum(axis=1)
