"""Genotypes in NumPy: drawn for founders, turned into traits, and packed into rows of metadata.

An array of *alleles* has the shape (n, loci, 2), and holds 0s and 1s. It has the loci of all the
traits in turn, and for each locus the mother's allele and the father's. In a row of metadata, each
*block* of up to `BLOCK_LOCI` loci of one trait fills two columns, with a bit for each allele.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.support.types import Floats

BLOCK_LOCI = 32
# The numbers that describe a block to compiled code: its trait, its number of loci, the probability
# that a birth flips any of its alleles, and the logarithm of that of leaving one allele alone.
OF_TRAIT, LOCI, ANY_FLIP, LOG_NO_FLIP, BLOCK = range(5)


class Genome(NamedTuple):
    """The loci of one species.

    Attributes:
        loci: How many each trait has.
        start: The column of metadata at which its blocks begin.
        bounds: The lowest and the highest value of each trait, if traits are to be worked out.
    """

    loci: tuple[int, ...]
    start: int
    bounds: tuple[tuple[float, ...], ...] = ()

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """For each block, its trait and its stretch of all the loci."""
        first = 0
        for trait, count in enumerate(self.loci):
            for offset in range(0, count, BLOCK_LOCI):
                yield trait, slice(first + offset, first + min(offset + BLOCK_LOCI, count))
            first += count

    @property
    def columns(self) -> slice:
        """The columns of an individual's metadata that hold its alleles."""
        return slice(self.start, self.start + 2 * len(list(self.blocks())))

    def checked(self, genotype: ArrayLike) -> np.ndarray:
        """One individual's alleles, from what a user gave. Raises ValueError if they do not fit."""
        alleles = np.asarray(genotype)
        shape = sum(self.loci), 2
        if alleles.shape != shape or not np.isin(alleles, (0, 1)).all():
            raise ValueError(
                f"A genotype has a row for each locus and two alleles in each, all 0 or 1: the "
                f"shape {shape}. It cannot be {genotype!r}"
            )
        return alleles.astype(np.int8)

    def packed(self, alleles: np.ndarray) -> Floats:
        """The values that `columns` have for these alleles."""
        strands = alleles.transpose(0, 2, 1)
        blocks = [strands[:, :, loci] for _, loci in self.blocks()]
        return np.hstack([each @ 2.0 ** np.arange(each.shape[2]) for each in blocks])

    def alleles_in(self, metadata: Floats) -> np.ndarray:
        """The alleles that whole rows of metadata hold."""
        words = metadata[:, self.columns].astype("<u4")
        bits = np.unpackbits(words[:, :, None].view(np.uint8), axis=2, bitorder="little")
        blocks = [
            bits[:, 2 * k : 2 * k + 2, : loci.stop - loci.start]
            for k, (_, loci) in enumerate(self.blocks())
        ]
        return np.concatenate(blocks, axis=2).transpose(0, 2, 1).astype(np.int8)

    def drawn(self, traits: Floats, rng: np.random.Generator) -> np.ndarray:
        """Alleles drawn one by one, at the frequencies that give these traits on average."""
        low, high = np.array(self.bounds)
        frequencies = (traits - low) / (high - low)
        alleles = np.empty((len(traits), sum(self.loci), 2), np.int8)
        for trait, loci in self.blocks():
            variate = rng.random(alleles[:, loci].shape)
            alleles[:, loci] = variate < frequencies[:, trait, None, None]
        return alleles

    def traits_of(self, alleles: np.ndarray) -> Floats:
        """The traits that these alleles give, equal to the last bit to those of compiled code."""
        low, high = np.array(self.bounds)
        copies = 2 * np.array(self.loci)
        firsts = np.cumsum(self.loci) - self.loci
        ones = np.add.reduceat(alleles.sum(axis=2, dtype=np.int64), firsts, axis=1)
        traits = (low * (copies - ones) + high * ones) / copies
        return np.where(ones == 0, low, np.where(ones == copies, high, traits))


def alleles_from(counts: np.ndarray) -> np.ndarray:
    """Alleles from the number of 1s at each locus. Loci are unlinked, so their phase is free."""
    return np.stack([counts > 0, counts > 1], axis=2).astype(np.int8)
