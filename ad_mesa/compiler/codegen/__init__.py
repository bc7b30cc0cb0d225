"""Make machine code for a user's function: from its trace, through Numba, or as a callback."""
