"""Checking a store against itself and against an independent solution."""
