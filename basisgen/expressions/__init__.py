"""Formulas that users type. They are checked against a whitelist and never run as code."""

from basisgen.expressions.expression import Expression, parse_vector

__all__ = ["Expression", "parse_vector"]
