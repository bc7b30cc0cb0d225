"""Print the recipe of each seed on the command line, and check its model."""

import pprint
import sys

from tests.support.random_models.checking import check
from tests.support.random_models.drawing import draw

for seed in map(int, sys.argv[1:]):
    pprint.pprint(draw(seed), width=100)
    pprint.pprint(check(draw(seed)), width=100, compact=True)
