"""Find the machine code of those functions in `scipy.special` that have no elementary formula."""

import functools

from numba.extending import get_cython_function_address

PREFIX = "special_"  # A step that calls such a function has this prefix and then its name.
# These take an integer count at this position. Their versions for a float warn at every call.
COUNTS = dict.fromkeys(("bdtr", "bdtrc", "bdtri"), 1)


@functools.cache
def address_of(name: str, arity: int) -> int | None:
    """Return the address of a function's version for floats, or None if SciPy exports none.

    The C function takes one more argument, an int, which must be 0.
    """
    from scipy.special import cython_special

    types = "".join("Py_ssize_t, " if k == COUNTS.get(name) else "double, " for k in range(arity))
    wanted = f'"double ({types}int __pyx_skip_dispatch)"'
    for exported, capsule in cython_special.__pyx_capi__.items():
        # A function of several types is exported once for each, as in __pyx_fuse_0_1name.
        plain = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and wanted in repr(capsule):
            return get_cython_function_address(cython_special.__name__, exported)
    return None
