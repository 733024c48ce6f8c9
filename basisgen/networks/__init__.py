"""The networks that stand for modes."""
