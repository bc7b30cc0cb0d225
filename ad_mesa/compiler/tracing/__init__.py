"""Trace a Python function into a list of elementary steps, by calling it on symbols."""
