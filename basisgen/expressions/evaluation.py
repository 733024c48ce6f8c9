"""A program's value on numpy arrays or torch tensors, which spell nearly every function alike."""

import operator
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from basisgen.expressions.syntax import COMPARISONS, Program, fold

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "pow": operator.pow,
}
_SPELLINGS = {"min": "minimum", "max": "maximum", "mod": "remainder"}


def apply(name: str, operands: list[Any], library: Any = np) -> Any:
    """One operation, on arrays of `library`."""
    first = operands[0]
    if name in COMPARISONS:
        holds = OPERATORS[name](*operands)
        return holds.astype(float) if library is np else holds.to(first.dtype)
    if name in OPERATORS:
        return OPERATORS[name](*operands)
    if name == "where":
        return library.where(first != 0, operands[1], operands[2])
    if name == "step":
        return (1 + library.sign(first)) / 2
    if name == "erf" and library is np:
        return scipy.special.erf(first)
    return getattr(library, _SPELLINGS.get(name, name))(*operands)


def constant(name: str, operands: list[float]) -> float:
    """One operation on numbers, in floating point: 9^9^9 is infinite at once."""
    with np.errstate(all="ignore"):
        return float(apply(name, [np.asarray(operand) for operand in operands]))


def evaluate(program: Program, variables: Mapping[str, Any]) -> Any:
    """A new array (a tensor, if any variable is one) of the variables' common shape."""
    torch = sys.modules.get("torch")
    tensor_type = getattr(torch, "Tensor", ())  # whoever holds a tensor has imported torch already
    tensors = [value for value in variables.values() if isinstance(value, tensor_type)]
    shape = np.broadcast_shapes(*{tuple(np.shape(value)) for value in variables.values()})
    library: Any = torch if tensors else np

    def leaf(step: float | str) -> Any:
        value = variables[step] if isinstance(step, str) else step
        if not tensors:
            return np.asarray(value, dtype=float)
        dtype = tensors[0].dtype if tensors[0].is_floating_point() else library.float64
        convert = library.as_tensor if isinstance(value, tensor_type) else library.tensor
        return convert(value, dtype=dtype, device=tensors[0].device)

    with np.errstate(all="ignore"):
        result = fold(program, leaf, lambda name, operands: apply(name, operands, library))
    return result.expand(shape).clone() if tensors else np.broadcast_to(result, shape).copy()
