"""The columns of an individual. Each individual has a row of fields and a row of metadata.

The *fields* are what its rates depend on. All of them follow from its traits and its metadata, so
only the traits are saved. The *metadata* say who it is. `MetadataSchema` declares how each of their
columns is founded, inherited, edited and recorded. A checkpoint saves the metadata as they are.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.engine.state.genomes import Genome
from ad_mesa.recording import tables
from ad_mesa.support.types import Booleans, Floats

# The first fields: birth(x), mortality(x), the weight with which thinning proposes a death by
# competition, and 1/K(x). The traits follow. After them come any age, position and time of birth,
# then what the kernels work out once for each individual, its kernel sums, and what the traced
# functions derive from the traits. A population's record says where each of these lies.
BIRTH, MORTALITY, COMPETITION_WEIGHT, INVERSE_CAPACITY, TRAITS = range(5)

# The columns of metadata that every model has. Floats hold whole numbers exactly up to 2⁵³.
ID, PARENT, BORN, ANCHOR, NODE, POPULATION_INDEX, POSITION = range(7)
BASE_WIDTH = POSITION + 2
# Those that sex adds. MATE is the first of a column for each trait, and the alleles follow those.
FATHER, MATINGS, MATE = range(BASE_WIDTH, BASE_WIDTH + 3)


class MetadataColumn(NamedTuple):
    """The rules for one column of metadata.

    Attributes:
        name: Its name in recorded tables, if it is recorded there as it is.
        initial: Its value in a founder, and in a newborn that does not inherit it, until it is set.
        is_inherited: Whether a newborn starts with its parent's value.
        is_editable: Whether an edit of the agent may replace it. An edit keeps it otherwise.
    """

    name: str | None = None
    initial: float = 0.0
    is_inherited: bool = False
    is_editable: bool = False


_BASE_COLUMNS = {
    ID: MetadataColumn("id"),
    PARENT: MetadataColumn("parent_id", initial=-1),
    BORN: MetadataColumn("birth_time"),
    # The id of the nearest ancestor that Python has made an agent of, or the individual's own.
    ANCHOR: MetadataColumn(is_inherited=True),
    # The node of the family tree from which it descends, or −1 until it has one.
    NODE: MetadataColumn(initial=-1),
    POPULATION_INDEX: MetadataColumn(),
    POSITION: MetadataColumn(tables.POSITIONS[0], is_inherited=True, is_editable=True),
    POSITION + 1: MetadataColumn(tables.POSITIONS[1], is_inherited=True, is_editable=True),
}
# The father's id, or 0; how often it has given birth; and each trait of its latest mate.
_MATING_COLUMN = MetadataColumn(is_editable=True)
_ALLELE_COLUMN = MetadataColumn(is_inherited=True, is_editable=True)


class MetadataSchema:
    """The columns of metadata in one model.

    Args:
        d: The most traits that any population has.
        genomes: Each population's genome or None; no genomes at all if the model has no sex.
    """

    def __init__(self, d: int, genomes: Sequence[Genome | None] = ()):
        self.columns = [_BASE_COLUMNS[index] for index in range(BASE_WIDTH)]
        if genomes:
            self.columns += [_MATING_COLUMN] * (MATE + d - BASE_WIDTH)
            alleles = [each.columns.stop - each.start for each in genomes if each]
            self.columns += [_ALLELE_COLUMN] * max(alleles, default=0)
        self.width = len(self.columns)

    @property
    def editable(self) -> Booleans:
        """Which columns an edit of an agent may replace."""
        return np.array([column.is_editable for column in self.columns])

    @property
    def newborn(self) -> Floats:
        """The row that a newborn starts with. NaN stands for its parent's value."""
        return np.array([np.nan if each.is_inherited else each.initial for each in self.columns])

    def founded(self, ids: ArrayLike, values: Mapping[int, ArrayLike]) -> Floats:
        """Rows for individuals that were not born in the engine, with values for some columns."""
        metadata = np.full((np.size(ids), self.width), [k.initial for k in self.columns], float)
        for index, column in {ID: ids, ANCHOR: ids, **values}.items():
            metadata[:, index] = column
        return metadata

    @property
    def recorded(self) -> dict[str, int]:
        """The columns that tables hold as they are, by their names there."""
        return {each.name: index for index, each in enumerate(self.columns) if each.name}


BASE_NEWBORN = MetadataSchema(d=0).newborn  # a constant, for the columns that every model has
