"""Families of domains and materials: one network for every value of up to four parameters."""
