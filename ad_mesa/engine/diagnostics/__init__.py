"""Checks on a run, and the words for what has gone wrong or is slow."""
