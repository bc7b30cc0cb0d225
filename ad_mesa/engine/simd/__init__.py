"""What the hot loops are written in. Nothing here knows of biology.

`jit` has the decorators that compile, and `specialisation` the pass that they add to Numba. `lanes`
is the vector type, `elementary` has exp and log, `randomness` the random streams, and `pointers`
indexing without checks.
"""
