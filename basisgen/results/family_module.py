"""A family's eigenvalues as a differentiable function of its parameters."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.families.parameters import Parameters
from basisgen.families.spectrum import Spectrum, derivatives_of, eigenvalues_of
from basisgen.support.arrays import Array, rounding_of
from basisgen.support.errors import InputError


class _Eigenvalues(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, given: Tensor, spectra: tuple[Spectrum, ...], points: Array) -> Tensor:
        ctx.spectra, ctx.points, ctx.slopes = spectra, points, None
        return given.new_tensor(eigenvalues_of(spectra, points))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None, None]:
        if ctx.slopes is None:  # a Jacobian comes back once for each mode
            ctx.slopes = pull.new_tensor(np.nan_to_num(derivatives_of(ctx.spectra, ctx.points)))
        return torch.einsum("pk,pkj->pj", pull, ctx.slopes), None, None


class FamilyModule(torch.nn.Module):
    """(…, parameter) -> (…, mode), of the input's device and type. A listed parameter's gradient is zero."""

    def __init__(self, parameters: Parameters, spectra: tuple[Spectrum, ...]) -> None:
        super().__init__()
        self._own, self._spectra = parameters, spectra

    def forward(self, values: Any) -> Tensor:
        given = values if isinstance(values, Tensor) else torch.tensor(np.asarray(values, dtype=float))
        given = given if given.is_floating_point() else given.double()
        if given.shape[-1:] != (len(self._own),):
            raise InputError(
                f"The input has the shape {tuple(given.shape)}. Its last axis must hold "
                f"{', '.join(parameter.name for parameter in self._own)}."
            )
        rows = given.reshape(-1, len(self._own))
        columns = zip(self._own, rows.detach().cpu().double().numpy().T, strict=True)
        points = np.column_stack([parameter.checked(own, rounding_of(given)) for parameter, own in columns])
        found: Tensor = _Eigenvalues.apply(rows, self._spectra, points)
        return found.reshape(*given.shape[:-1], found.shape[1])
