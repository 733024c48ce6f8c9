"""A formula as a sum of products, each of a sure factor and a random one."""

from collections.abc import Collection

from basisgen.kernel import Expression, Program, fold

MOST_TERMS = 32  # a product that would have more is left whole
ONE = "1.0"
Terms = dict[str, str]  # the sure factor, by the random one
_INFIX = ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=")


def separate(expression: Expression, random: Collection[str]) -> Terms:
    """`a * x + exp(a * y)` gives {"a": "x", "exp(a * y)": "1.0"}. What is not random is under ONE."""

    def leaf(step: float | str) -> tuple[str, Terms]:
        text = step if isinstance(step, str) else f"({step!r})"
        return text, {text: ONE} if step in random else {ONE: text}

    def apply(name: str, operands: list[tuple[str, Terms]]) -> tuple[str, Terms]:
        texts, parts = [text for text, _ in operands], [terms for _, terms in operands]
        whole, sure = _written(name, texts), [terms.keys() == {ONE} for terms in parts]
        if all(sure):
            return whole, {ONE: whole}
        if name in ("+", "-", "negative") or (name == "where" and sure[0]):  # linear in these operands
            fixed = int(name == "where")
            keys = dict.fromkeys(key for terms in parts[fixed:] for key in terms)
            return whole, {
                key: _written(name, [*texts[:fixed], *(terms.get(key, "0") for terms in parts[fixed:])])
                for key in keys
            }
        if (name == "*" and len(parts[0]) * len(parts[1]) <= MOST_TERMS) or name == "/":
            right = parts[1] if name == "*" or len(parts[1]) == 1 else {texts[1]: ONE}
            terms: Terms = {}
            for key, factor in parts[0].items():
                for other, by in right.items():
                    both, product = _product(name, key, other), _product(name, factor, by)
                    terms[both] = f"({terms[both]} + {product})" if both in terms else product
            return whole, terms
        return whole, {whole: ONE}

    return dict(fold(expression.program, leaf, apply)[1])


def is_positive(program: Program) -> bool:
    """Whether its form shows it to be, whatever its variables are."""

    def apply(name: str, operands: list[bool]) -> bool:
        if name in ("+", "*", "/", "min", "sqrt", "where"):
            return all(operands[name == "where" :])
        return name in ("exp", "cosh") or (name == "pow" and operands[0]) or (name == "max" and any(operands))

    return bool(fold(program, lambda step: not isinstance(step, str) and step > 0, apply))


def is_rough(program: Program, random: Collection[str]) -> bool:
    """Whether it has a jump or a kink that moves with the random inputs."""
    corners = (*_INFIX[4:], "step", "sign", "floor", "ceil", "mod", "abs", "min", "max")

    def apply(name: str, operands: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        moves = any(moving for moving, _ in operands)
        return moves, (moves and name in corners) or any(rough for _, rough in operands)

    return bool(fold(program, lambda step: (step in random, False), apply)[1])


def _product(name: str, left: str, right: str) -> str:
    return left if right == ONE else right if left == ONE and name == "*" else _written(name, [left, right])


def _written(name: str, operands: list[str]) -> str:
    if name in _INFIX:
        return f"({operands[0]} {name} {operands[1]})"
    return f"(-{operands[0]})" if name == "negative" else f"{name}({', '.join(operands)})"
