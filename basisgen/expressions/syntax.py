"""Text to a program: the checked syntax tree in postfix order, which can be walked without recursion."""

import ast
import math
import re
import sys
import unicodedata
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from basisgen.support.errors import InputError

LONGEST = 100_000  # characters: far more than is typed, and few enough to parse at once
_UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log10 log2 sqrt erf"
ARITIES = (
    dict.fromkeys([*_UNARY.split(), "abs", "sign", "step", "floor", "ceil"], 1)
    | dict.fromkeys(["atan2", "hypot", "pow", "mod", "min", "max"], 2)
    | {"where": 3}
)
_ALIASES = {"ln": "log", "heaviside": "step", "fabs": "abs", "minimum": "min", "maximum": "max"} | {
    "arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_COMPARISONS = dict(zip((ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq), COMPARISONS, strict=True))
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.Mod: "mod"}
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*\b")
_WORDS = {"and", "or", "not", "if", "else", "True", "False"}  # Python's other keywords may name variables
_SIGNS = str.maketrans("−–×·⋅÷⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "--***/-0123456789")
_UNITS = r"[kMG]?(?:Pa|N|Hz)|[kM]?psi|ksi|bar|[kcmμun]m|kg|ms|in|ft|deg|rad"
UNIT_ADVICE = "Numbers take no units: keep to one consistent system, and write 210 GPa in SI as 210e9."
SEPARATOR_ADVICE = "Write decimals with a point, as 0.5, and thousands with no separator."


class Operation(NamedTuple):
    name: str
    arity: int


Step = float | str | Operation  # a number, a variable, or what to do with the latest results
Program = tuple[Step, ...]


def fold(program: Program, leaf: Callable[[Any], Any], apply: Callable[[str, list[Any]], Any]) -> Any:
    """Walk from the leaves up: `leaf(number or name)`, then `apply(operation, results)` at each branch."""
    stack: list[Any] = []
    for step in program:
        if isinstance(step, Operation):
            stack[-step.arity :] = [apply(step.name, stack[-step.arity :])]
        else:
            stack.append(leaf(step))
    return stack[0]


def spelling(text: str) -> str:
    """The one form of what can be typeset in several: x² is x^2, and the micro sign is the letter μ."""
    powers = re.sub("⁻?[⁰¹²³⁴-⁹]+", r"^\g<0>", text)
    return unicodedata.normalize("NFKC", powers.translate(_SIGNS))


def is_unit(name: str) -> bool:
    return re.fullmatch(_UNITS, name, re.IGNORECASE) is not None


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def parse(text: str) -> Program:
    try:
        pending: list[ast.expr | Step] = [_tree(text)]
        backwards: list[Step] = []
        while pending:
            item = pending.pop()
            if isinstance(item, ast.expr):
                pending += _postfix(item)
            else:
                backwards.append(item)
            if len(backwards) > 2 * LONGEST:  # a chained comparison repeats its middle operands
                raise InputError("it is too long; simplify it.")
    except InputError as error:
        raise InputError(f"Cannot use the expression {quoted(text)}: {error}") from None
    return tuple(reversed(backwards))


def _tree(text: str) -> ast.expr:
    if not text.strip():
        raise InputError("it is empty. Give a number or a formula, such as 1 + x^2.")
    if len(text) > LONGEST:
        raise InputError(f"it has more than {LONGEST:,} characters; simplify it.")
    if "#" in text:
        raise InputError("'#' has no meaning in a formula; remove it.")
    plain = " ".join(spelling(text).replace("^", "**").split())
    source = NAME.sub(lambda name: name[0] if name[0] in _WORDS else "_" + name[0], plain)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("it is too long or too deeply nested; simplify it.") from None
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", str(error)).split(". ")[0]
        raise InputError(f"{reason}. {_advice(plain)}") from None


def _advice(text: str) -> str:
    if re.search(r"\d[ '’]\d{3}\b|^[-+\d.]+,\d|\d\.\d+\.\d", text):
        return SEPARATOR_ADVICE
    if re.search(rf"\d ?(?:(?:{_UNITS})\d?\b|[°%]$)|\d [^\W\d]\S*$", text, re.IGNORECASE):
        return f"{UNIT_ADVICE} A product needs *."
    return "Write it like 2*x^2 + sin(pi*y), with * for every product."


def _postfix(node: ast.expr) -> list[ast.expr | Step]:
    """A node's operands, then its operation. This is the whitelist."""
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if number > sys.float_info.max:
                raise InputError("a number in it is too large; keep numbers below 1e308.")
            return [float(number)]
        case ast.Name(id=name):
            return [math.pi if name in ("_pi", "_π") else name.removeprefix("_")]
        case ast.UnaryOp(op=ast.UAdd()):
            return [node.operand]
        case ast.UnaryOp(op=ast.USub()):
            return [node.operand, Operation("negative", 1)]
        case ast.UnaryOp(op=ast.Not()):
            return [node.operand, 0.0, Operation("==", 2)]
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return [node.left, node.right, Operation(_OPERATORS[type(node.op)], 2)]
        case ast.BoolOp():
            truths: list[list[ast.expr | Step]] = [[value, 0.0, Operation("!=", 2)] for value in node.values]
            return _chain("min" if isinstance(node.op, ast.And) else "max", truths)
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            pairs = zip([node.left, *node.comparators], node.comparators, node.ops, strict=False)
            return _chain("*", [[a, b, Operation(_COMPARISONS[type(op)], 2)] for a, b, op in pairs])
        case ast.IfExp():
            return [node.test, node.body, node.orelse, Operation("where", 3)]
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _call(name.removeprefix("_"), node.args)
        case ast.Tuple():
            raise InputError(f"one value is needed here, but a comma makes several. {SEPARATOR_ADVICE}")
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise InputError("join conditions with 'and' and 'or', not with & and |.")
    raise InputError("only numbers, names, + - * / ^, comparisons and plain calls like sin(x) are allowed.")


def _call(written: str, arguments: list[ast.expr]) -> list[ast.expr | Step]:
    name = _ALIASES.get(written.lower(), written.lower())
    if name not in ARITIES:
        raise InputError(f"'{written}' is not a function (a product needs *).\nKnown: {', '.join(ARITIES)}.")
    if name in ("min", "max", "hypot") and len(arguments) > 2:
        return _chain(name, [[argument] for argument in arguments])
    if len(arguments) != ARITIES[name]:
        raise InputError(f"{written} takes {ARITIES[name]} argument(s), not {len(arguments)}.")
    return [*arguments, Operation(name, len(arguments))]


def _chain(name: str, operands: list[list[ast.expr | Step]]) -> list[ast.expr | Step]:
    return operands[0] + [step for operand in operands[1:] for step in (*operand, Operation(name, 2))]
