"""The numbers that a "lookup" or a "search" step reads."""

import hashlib
import weakref

import numpy as np

from ad_mesa.engine import ranges
from ad_mesa.support.types import Floats

MOST_ENTRIES = 2**22  # a table with two axes takes 64 bytes for each
# A "lookup" gives the entry at a row and a column, which it clips to the table. A "search" gives
# the number of entries in a sorted row that are at most its operand.
TABLE_OPERATIONS = ("lookup", "search")

_TABLES: "weakref.WeakValueDictionary[tuple, Table]" = weakref.WeakValueDictionary()


class Table(float):
    """A table with two axes and no NaN. As the `value` of a step, it is the address of `numbers`.

    Attributes:
        numbers: Its entries, laid out as in `engine.environment.ranges`.
    """

    numbers: Floats
    entries: Floats

    @staticmethod
    def of(entries: Floats) -> "Table":
        """The table with these entries. Equal tables are one object, and so make equal steps."""
        entries = np.ascontiguousarray(np.atleast_2d(entries), float)
        key = entries.shape, hashlib.sha256(entries.data).digest()
        if (table := _TABLES.get(key)) is None:
            numbers = ranges.with_trees(entries)
            table = _TABLES[key] = Table(numbers.ctypes.data)
            table.numbers = numbers
            rows, columns = entries.shape
            maxima = numbers[ranges.TREES :].reshape(2, -1, 2 * columns)[0]
            table.entries = maxima[rows - 1 :, columns:]
        return table
