"""Structures that are derived from the individuals, and follow each insertion and removal."""
