"""Numbers in text, read without a loop over its lines."""

import re
import warnings
from contextlib import suppress

import numpy as np

from basisgen.support.arrays import Array
from basisgen.support.files import decode

_FORTRAN = bytes.maketrans(b"dD", b"ee")


def plain(content: bytes) -> bytes:
    """As UTF-8, with a \\n at each end of every line."""
    return b"\n" + decode(content).replace("\xa0", " ").encode() + b"\n"


def numbers(text: bytes) -> Array:
    if not text or text.isspace():
        return np.zeros(0)
    with warnings.catch_warnings(action="error"), suppress(ValueError, DeprecationWarning):
        return np.fromstring(text.translate(_FORTRAN), sep=" ")
    word = re.search(rb"(?<!\S)(?![-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?(?!\S))\S{1,40}", text)
    raise ValueError(f"it has '{word[0].decode(errors='replace') if word else ''}' where a number should be")


def table(text: bytes) -> tuple[Array, Array, Array]:
    """All the numbers; and where each line that is not blank starts among them, and how many it has."""
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    words = np.flatnonzero((characters[1:] > 32) & (characters[:-1] <= 32))
    starts = np.searchsorted(words, np.flatnonzero(characters == 10))
    sizes = np.diff(starts)
    return numbers(text), starts[:-1][sizes > 0], sizes[sizes > 0]


def columns(values: Array, starts: Array, sizes: Array, count: int) -> Array:
    """The first numbers of each line of a table."""
    if (short := np.flatnonzero(sizes < count)).size:
        line = " ".join(f"{x:.10g}" for x in values[starts[short[0]] :][: sizes[short[0]]])
        raise ValueError(f"the line '{line}' should have {count} numbers")
    return values[starts[:, None] + np.arange(count)]
