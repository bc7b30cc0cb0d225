"""Capture users' Python functions with the values that they read, and compose new ones."""
