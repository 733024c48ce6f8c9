"""The Rayleigh quotient of u⊥ = u − Σ_j ⟨u, u_j⟩ u_j on a fixed set of points, and its gradient.

u = D(x) · y(x) for an envelope D and a network's outputs y. Arrays lead with a member axis: a family trains
one network on all its members at once, each with its own points and its own earlier modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Points, network_inputs
from basisgen.networks.trainable import Trainable
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array, library_of, on_device
from basisgen.support.errors import InputError

_TINY = 1e-30  # keeps |·|^(p−2) finite at zero


@dataclass(frozen=True, eq=False)
class Tabulation:
    """All that does not depend on the parameters. The point axis is last."""

    inputs: Any  # their jet, (member, 1 + axis, input, point), or what a network prepared from it
    envelope: Any  # its jet: (member, 1 + axis, 1, point)
    weights: Any  # (member, 1, point), times the density
    moduli: Any  # (member, term or 1, point), over the density^(2/p)
    potential: Any  # (member, 1, point), over the density

    @staticmethod
    def of(
        points: Points, weights: Array, envelope: Field, problem: Eigenproblem, unit: float
    ) -> "Tabulation":
        """One member. `envelope` is D times each unit vector; quotients will be in units of unit^(p/2)."""
        operator, (inputs, scale) = problem.operator, network_inputs(points)
        if (moduli := problem.only_term("--method sequential").moduli(points, operator.p)).ndim > 2:
            raise InputError("--method sequential takes no tensor materials. Use block or fem.")
        axes, density = points.mesh.axes, operator.density.at(points)
        along = points.tangential(np.eye(axes)[..., None].repeat(len(points), 2))
        values, gradients = envelope.at(points)
        potential = 0 if operator.potential is None else operator.potential.at(points)
        return Tabulation(
            np.concatenate([inputs.T[None], along / scale])[None],
            np.concatenate([values[0, :1], gradients[0, 0]])[None, :, None],
            (weights * density)[None, None],
            (moduli / (unit * density ** (2 / operator.p)))[None],
            (potential / (unit ** (operator.p / 2) * density))[None, None],
        )

    @staticmethod
    def joined(members: Sequence["Tabulation"]) -> "Tabulation":
        """Shorter members are padded with points of no weight."""
        longest = max(member.weights.shape[-1] for member in members)

        def padded(member: Tabulation, name: str) -> Array:
            array = getattr(member, name)
            widths = [(0, 0)] * (array.ndim - 1) + [(0, longest - array.shape[-1])]
            return np.pad(array, widths) if name == "weights" else np.pad(array, widths, "edge")

        return Tabulation(
            *(np.concatenate([padded(m, field.name) for m in members]) for field in fields(Tabulation))
        )

    def map(self, change: Callable[[Any], Any]) -> "Tabulation":
        return Tabulation(*(change(getattr(self, field.name)) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Quotient:
    """The loss Σ_member share · (R(u⊥) + penalty · (∫ρ u⊥² − 1)²)."""

    network: Trainable
    points: Tabulation
    strain: Any  # (term, axis × component)
    p: float
    shares: Any  # (member, 1, 1)
    penalty: float
    modes: Any  # the earlier ones, orthonormal: (member, mode, component + term, point)
    duals: Any  # (member, mode, component × point): their product with u gives its coefficients

    @staticmethod
    def of(
        network: Trainable,
        points: Tabulation,
        problem: Eigenproblem,
        device: str = "cpu",
        penalty: float = 0.0,
        shares: Sequence[float] | Array = (1.0,),
    ) -> "Quotient":
        def placed(array: Any) -> Any:
            return on_device(np.ascontiguousarray(array, dtype=float), device)

        members, _, _, count = points.envelope.shape
        strain, components = problem.energy.terms[0].strain[..., 1:], problem.operator.components
        return Quotient(
            network,
            replace(points, inputs=network.prepare(points.inputs)).map(placed),
            placed(strain.swapaxes(1, 2).reshape(len(strain), -1)),
            problem.operator.p,
            placed(np.reshape(shares, (members, 1, 1))),
            penalty,
            placed(np.empty((members, 0, components + len(strain), count))),
            placed(np.empty((members, 0, components * count))),
        )

    def __len__(self) -> int:
        return self.modes.shape[3]

    @property
    def components(self) -> int:
        return self.modes.shape[2] - len(self.strain)

    def placed(self, array: Array) -> Any:
        """A copy, on the device."""
        return library_of(self.strain).asarray(array.copy(), device=self.strain.device)

    def __call__(self, parameters: Any) -> tuple[float, float, Callable[[], Any]]:
        """The mean quotient, the loss, and how to get the loss's gradient in the parameters."""
        library, points, split = library_of(parameters), self.points, self.components
        state, pullback = self._orthogonal(parameters)
        squares = state * state
        lengths = squares[:, :split].sum(1)[:, None] if split > 1 else squares[:, :1]
        norms = lengths @ points.weights.mT
        # energy = Σ stiffness · strain² + weights · V u² and mass = Σ weights · u², up to a shared factor.
        stiffness, weights = points.moduli * points.weights, points.weights
        if self.p != 2:
            peak, power = library.amax(lengths, 2)[:, None], self.p / 2 - 1
            stiffness *= ((points.moduli * squares[:, split:]).sum(1)[:, None] / peak + _TINY) ** power
            weights = weights * (lengths / peak + _TINY) ** power
        mass = lengths @ weights.mT if self.p != 2 else norms
        energy = (stiffness * squares[:, split:]).sum((1, 2))[:, None, None]
        quotients = (energy + lengths @ (weights * points.potential).mT) / mass
        loss = quotient = float((self.shares * quotients).sum())
        if self.penalty:
            loss += self.penalty * float((self.shares * (norms - 1) ** 2).sum())

        def gradient() -> Any:
            factor = self.p * self.shares / mass
            level = factor * weights * (points.potential - quotients)
            if self.penalty:
                level += 4 * self.penalty * self.shares * (norms - 1) * points.weights
            adjoints = [level * state[:, :split], factor * stiffness * state[:, split:]]
            return pullback(library.concatenate(adjoints, 1))

        return quotient, loss, gradient

    def novelty(self, parameters: Any) -> float:
        """‖u⊥‖ / ‖u‖, for the member where it is least."""
        alone = replace(self, modes=self.modes[:, :0], duals=self.duals[:, :0])
        rest, whole = (
            (part._orthogonal(parameters)[0][:, : self.components] ** 2 * self.points.weights).sum((1, 2))
            for part in (self, alone)
        )
        return float((rest / whole).min()) ** 0.5

    def with_mode(self, parameters: Any) -> "Quotient":
        """Stores this network's u⊥, normalised, so that later ones are made orthogonal to it too."""
        library, split = library_of(parameters), self.components
        state = self._orthogonal(parameters)[0]
        state -= self._along_modes(state)  # once more, as the first pass may have cancelled many digits
        state /= library.sqrt((state[:, :split] ** 2 * self.points.weights).sum((1, 2)))[:, None, None]
        dual = (state[:, :split] * self.points.weights).reshape(len(state), 1, -1)
        modes = library.concatenate([self.modes, state[:, None]], 1)
        return replace(self, modes=modes, duals=library.concatenate([self.duals, dual], 1))

    def batch(self, chosen: Array) -> "Quotient":
        """On some of the points, where the earlier modes are not orthonormal and need new duals."""
        library, chosen = library_of(self.strain), self.placed(chosen)
        points, modes = self.points.map(lambda array: array[..., chosen]), self.modes[..., chosen]
        points = replace(points, weights=points.weights * (len(self) / len(chosen)))
        values, shape = modes[:, :, : self.components], (*modes.shape[:2], self.components * len(chosen))
        duals = (values * points.weights[:, None]).reshape(shape)
        duals = library.linalg.pinv(duals @ values.reshape(shape).mT) @ duals
        return replace(self, points=points, modes=modes, duals=duals)

    def _along_modes(self, state: Any) -> Any:
        members, count, rows, points = self.modes.shape
        coefficients = state[:, : self.components].reshape(members, 1, -1) @ self.duals.mT
        return (coefficients @ self.modes.reshape(members, count, rows * points)).reshape(state.shape)

    def _orthogonal(self, parameters: Any) -> tuple[Any, Callable[[Any], Any]]:
        """The components and strains of u⊥, (member, component + term, point), and their pullback."""
        library, envelope, split = library_of(parameters), self.points.envelope, self.components
        members, count, _, points = self.modes.shape
        outputs, network_pullback = self.network.apply(parameters, self.points.inputs)
        jet = envelope[:, :1] * outputs
        jet[:, 1:] += envelope[:, 1:] * outputs[:, :1]
        state = library.concatenate([jet[:, 0], self.strain @ jet[:, 1:].reshape(members, -1, points)], 1)
        if count:
            state -= self._along_modes(state)

        def pullback(adjoint: Any) -> Any:
            values = adjoint[:, None, :split]
            if count:
                coefficients = adjoint.reshape(members, 1, -1) @ self.modes.reshape(members, count, -1).mT
                values = values - (coefficients @ self.duals).reshape(values.shape)
            slopes = (self.strain.T @ adjoint[:, split:]).reshape(members, -1, split, points)
            result = library.concatenate([values, slopes], 1) * envelope[:, :1]
            result[:, 0] += (slopes * envelope[:, 1:]).sum(1)
            return network_pullback(result)

        return state, pullback
