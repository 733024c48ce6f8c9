"""Formulas that users type. They are checked against a whitelist and never run as code."""

from basisgen.expressions.expression import Expression, is_matrix, parse_matrix, parse_vector

__all__ = ["Expression", "is_matrix", "parse_matrix", "parse_vector"]
