"""A basis as a torch module."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from basisgen.expressions import Expression
from basisgen.fem.space import ElementField
from basisgen.fem.written_envelope import WrittenEnvelope
from basisgen.mesh import simplex
from basisgen.mesh.fields import Field, as_points
from basisgen.mesh.locate import locate
from basisgen.mesh.mesh import Mesh
from basisgen.networks.catalogue import to_network
from basisgen.networks.weights import Weights
from basisgen.support.arrays import Array, blocks, rounding_of

SHAPES = 300  # numbers that a point's shape functions take: order 10 on a tetrahedron has 286


class BasisModule(torch.nn.Module):
    """(point, axis) -> (mode, point[, component]); NaN outside the domain.

    Derivatives in the points are exact to every order, within each cell of the mesh. On a curved line or
    surface they are taken along it. The weights are frozen, and stay in float64: the last layer's terms
    nearly cancel. The result has the points' own floating type.
    """

    coefficients: Tensor

    def __init__(self, mesh: Mesh, envelopes: Field, weights: Weights | None, coefficients: Array) -> None:
        super().__init__()
        self._mesh, self._envelopes = mesh, envelopes
        self.network = None if weights is None else to_network(weights).requires_grad_(False)
        self.register_buffer("coefficients", torch.tensor(coefficients))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "BasisModule":
        return super()._apply(lambda tensor: tensor.to(fn(tensor).device), recurse)

    def forward(self, points: Any) -> Tensor:
        frame, like = self._mesh.frame, self.coefficients
        original = points
        if not isinstance(points, Tensor):
            points = torch.tensor(as_points(frame, points))
        kind = points.dtype if points.is_floating_point() else like.dtype
        count = len(as_points(frame, np.broadcast_to(0.0, points.shape)))  # refuses a wrong shape
        shape = (like.shape[1], count, self._envelopes.components)
        result = like.new_full(shape, torch.nan)
        if count:
            points = points.to(like).reshape(count, -1)
            given = min(points.shape[1], len(frame.origin))
            origin, axes = like.new_tensor(frame.origin[:given]), like.new_tensor(frame.axes[:, :given].T)
            local = (points[:, :given] - origin) @ axes
            places, inside, cells = _Locate.apply(local, points.detach(), self._mesh, rounding_of(original))
            parts = [
                self._evaluate(local[inside[block]], places[block], cells[block])
                for block in list(blocks(len(inside), len(like) + SHAPES)) or [slice(0)]
            ]
            result = result.index_copy(1, inside, torch.cat(parts, dim=1))
        return (result[..., 0] if shape[2] == 1 else result).to(kind)

    def _evaluate(self, local: Tensor, places: Tensor, cells: Tensor) -> Tensor:
        """(mode, point, component)"""
        mesh = self._mesh
        if mesh.axes > mesh.dimension:  # so that only motion along the surface counts
            local = (_shapes(mesh.order, places)[:, None] @ places.new_tensor(mesh.nodes)[cells])[:, 0]
        features = self._envelope_values(local, places, cells)
        if self.network is not None:
            units = self.network((local - local.new_tensor(mesh.bounds.mean(axis=0))) / mesh.unit)[0]
            features = (features[:, None] * units[..., None]).flatten(0, 1)
        return torch.tensordot(self.coefficients.T, features, 1)

    def _envelope_values(self, local: Tensor, places: Tensor, cells: Tensor) -> Tensor:
        """(envelope, point, component)"""
        field, frame = self._envelopes, self._mesh.frame
        if isinstance(field, WrittenEnvelope):
            user = local.new_tensor(frame.origin) + local @ local.new_tensor(frame.axes)
            coordinates = torch.nn.functional.pad(user, (0, 3 - user.shape[1])).unbind(1)
            value = Expression(field.text)(dict(zip("xyz", coordinates, strict=True)))
            return torch.eye(field.components).to(local)[:, None] * value[:, None]
        assert isinstance(field, ElementField)
        shapes, nodal = _shapes(field.order, places), local.new_tensor(field.values)
        nodes = cells.new_tensor(field.nodes)[cells]
        # Point by point this would hold points × nodes × functions, so gather the points of each cell.
        order = torch.argsort(cells, stable=True)
        groups = order.split(torch.unique_consecutive(cells[order], return_counts=True)[1].tolist())
        parts = [
            torch.tensordot(own, nodal[nodes[group[0]]], 1)
            for group, own in zip(groups, shapes[order].split([len(group) for group in groups]), strict=True)
        ]
        values = torch.cat(parts) if parts else shapes[:, :1, None] * nodal[:1]
        return values[torch.argsort(order)].permute(2, 0, 1)


class _Locate(torch.autograd.Function):
    """ξ(x), the inverse of the cell maps, with the points' indices and cells.

    dξ = (∂x/∂ξ)⁺ dx is written in terms of ξ itself, so autograd can differentiate it again and again.
    """

    @staticmethod
    def forward(local: Tensor, points: Tensor, mesh: Mesh, rounding: float) -> tuple[Tensor, Tensor, Tensor]:
        inside, located = locate(mesh, as_points(mesh.frame, points.cpu().numpy()), rounding)
        indices = (torch.tensor(array, device=local.device) for array in (inside, located.cells))
        return local.new_tensor(located.barycentric[:, 0, 1:]), next(indices), next(indices)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.shape, ctx.mesh = inputs[0].shape, inputs[2]
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor, *_: Any) -> tuple[Tensor, None, None, None]:
        places, inside, cells = ctx.saved_tensors
        mesh = ctx.mesh
        nodes = places.new_tensor(mesh.nodes)[cells]
        slopes = simplex.shape_gradients(mesh.order, simplex.nodes(mesh.dimension, mesh.order))
        table = torch.tensordot(_shapes(mesh.order, places), places.new_tensor(slopes), 1)
        tangents = table @ (nodes - nodes[:, :1])
        if mesh.axes == mesh.dimension:
            inverse = torch.linalg.inv(tangents)
        else:
            inverse = tangents.mT @ torch.linalg.inv(tangents @ tangents.mT)
        gradient = adjoint.new_zeros(ctx.shape).index_add(0, inside, (inverse @ adjoint[..., None])[..., 0])
        return gradient, None, None, None


def _shapes(order: int, places: Tensor) -> Tensor:
    """Lagrange shape functions (point, node) at (point, reference axis)."""
    barycentric = torch.cat([1 - places.sum(dim=1, keepdim=True), places], dim=1)
    powers = [torch.ones_like(barycentric)]
    for _ in range(order):
        powers.append(powers[-1] * barycentric)
    dimension, table = places.shape[1], torch.stack(powers, dim=2)
    monomials = torch.ones_like(places[:, :1])
    for vertex, exponents in enumerate(simplex.lattice(dimension, order).T.tolist()):
        monomials = monomials * table[:, vertex, exponents]
    return monomials @ places.new_tensor(simplex._lagrange(dimension, order))
