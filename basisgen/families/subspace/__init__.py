"""The design for many parameters: one small subspace holds every member's modes."""
