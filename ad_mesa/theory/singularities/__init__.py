"""Singular points: finding them, classifying them, and following them along a parameter."""
