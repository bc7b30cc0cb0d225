"""What the hot loops are written in. Nothing here knows of biology.

The vector type (`lanes`), exp and log (`elementary`), random streams (`randomness`), raw pointers
(`pointers`) and the decorators that compile (`jit`).
"""

__all__ = ["elementary", "jit", "lanes", "pointers", "randomness"]
