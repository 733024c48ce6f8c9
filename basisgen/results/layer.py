"""A basis as the two halves of a spectral layer."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from basisgen.networks.module import BasisModule
from basisgen.results.expansion import Expansion, numbers_of


class SpectralModule(BasisModule):
    """Calling it evaluates the modes. `project` and `reconstruct` are a Basis's own, on tensors.

    Those two are differentiable, and give the module's device and type: float64 until `.float()` or `.to()`.
    Complex tensors stay complex.
    """

    def __init__(self, expansion: Expansion) -> None:
        modes = expansion.model.modes
        super().__init__(expansion.model.mesh, modes.envelopes, modes.network, modes.coefficients)
        self._expansion, self._like = expansion, torch.zeros(0, dtype=torch.float64)
        self._tables: dict[tuple[str, str], Tensor] = {}  # made on first use, so always rounded from float64

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._like, self._tables = fn(self._like), {}
        super()._apply(fn, recurse)
        return self

    def project(self, f: Any, at: str | None = None) -> Tensor:
        """(…, place[, component]) -> (…, mode): c_k = ∫ ρ f·u_k. `f` and `at` are as in `Basis.project`."""
        f = self._tensor(f)
        at = self._expansion.place_of(tuple(f.shape), at)
        duals, f = self._table("duals", at), self._masked(f, at, 0)
        return _product(f.flatten(-self._expansion.axes), duals.flatten(1).T)

    def reconstruct(self, c: Any, points: Any = None) -> Tensor:
        """(…, mode) -> (…, point[, component]): Σ c_k u_k, at the basis's points or at (point, axis)."""
        c = self._tensor(c)
        self._expansion.check_coefficients(tuple(c.shape))
        if points is None or self._are_vertices(points):
            modes = self._table("modes", at := "points" if points is None else "vertices")
            return self._masked(_product(c, modes.flatten(1)).unflatten(-1, modes.shape[1:]), at, torch.nan)
        modes = self(points).to(self._like)
        fields = _product(c, modes.nan_to_num().flatten(1)).unflatten(-1, modes.shape[1:])
        return fields.masked_fill(modes[0].isnan(), torch.nan)  # so that no NaN flows back into c

    def _are_vertices(self, points: Any) -> bool:
        if isinstance(points, Tensor):
            return not points.requires_grad and self._expansion.are_vertices(points.cpu())
        return self._expansion.are_vertices(points)

    def _masked(self, fields: Tensor, at: str, value: float) -> Tensor:
        """With this value at any vertex that no cell uses."""
        if not self._expansion.unused(at).any():
            return fields
        return fields.masked_fill(self._table("unused", at).bool(), value)

    def _tensor(self, given: Any) -> Tensor:
        tensor = given if isinstance(given, Tensor) else torch.tensor(numbers_of("The input", given).copy())
        return tensor.to(
            self._like.device, self._like.dtype.to_complex() if tensor.is_complex() else self._like.dtype
        )

    def _table(self, name: str, at: str) -> Tensor:
        if (name, at) not in self._tables:
            with torch.inference_mode(False):  # training may follow
                table = self._like.new_tensor(getattr(self._expansion, name)(at))
                self._tables[name, at] = table.nan_to_num().contiguous()
        return self._tables[name, at]


def _product(rows: Tensor, table: Tensor) -> Tensor:
    if rows.is_complex() and not table.is_complex():
        return torch.complex(rows.real @ table, rows.imag @ table)
    return rows @ table
