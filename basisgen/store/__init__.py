"""Zarr stores that lose nothing: written beside the target and renamed, and checked whenever read."""

from basisgen.store.archive import check_target, read, remove, write
from basisgen.store.record import FORMAT_VERSION, Record

__all__ = ["FORMAT_VERSION", "Record", "check_target", "read", "remove", "write"]
