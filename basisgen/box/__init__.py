"""Modes of −Δ + V on a box of any dimension, with its whole boundary fixed."""
