"""Zarr stores that lose nothing: replaced all at once or not at all, and checked whenever read."""

from basisgen.store.archive import check_target, exists, local_path, read, remove, write
from basisgen.store.record import FORMAT_VERSION, Record

__all__ = ["FORMAT_VERSION", "Record", "check_target", "exists", "local_path", "read", "remove", "write"]
