"""The machine code of `scipy.special`, for the functions that have no elementary formula."""

import ctypes
import functools
from typing import Any

from numba.extending import get_cython_function_address

PREFIX = "special_"  # begins the operation of a step that calls one
_MODULE = "scipy.special.cython_special"
# These take a number of trials, by its place. Their entries for a float warn at every call.
COUNTS = dict.fromkeys(("bdtr", "bdtrc", "bdtri"), 1)


@functools.cache
def compiled_function(name: str, arity: int) -> Any:
    """A function of floats, any count, and one more argument, which must be 0; or None."""
    from scipy.special import cython_special

    is_count = [place == COUNTS.get(name) for place in range(arity)]
    names = "".join("Py_ssize_t, " if each else "double, " for each in is_count)
    types = [ctypes.c_ssize_t if each else ctypes.c_double for each in is_count]
    wanted = f'"double ({names}int __pyx_skip_dispatch)"'
    for exported, capsule in cython_special.__pyx_capi__.items():
        # A function of several types is exported once for each, as in __pyx_fuse_0_1name.
        plain = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and wanted in repr(capsule):
            form = ctypes.CFUNCTYPE(ctypes.c_double, *types, ctypes.c_int)
            return form(get_cython_function_address(_MODULE, exported))
    return None
