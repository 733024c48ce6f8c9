"""Libraries that are slow to load. `libraries.torch` imports torch when that line first runs."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    import fsspec
    import meshio
    import nibabel
    import pyamg
    import torch
    from dask import system, threaded
    from rich import console, progress
else:
    __getattr__, __dir__ = hooks(__name__)
