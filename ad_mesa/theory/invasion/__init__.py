"""Invasion fitness, its derivatives, and the places where the theory's assumptions fail."""
