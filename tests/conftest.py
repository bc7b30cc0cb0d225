import os
import random
import secrets
import shlex
import signal

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from ad_mesa.cli import main
from ad_mesa.engine import DRAW_ORDER, methods

matplotlib.use("Agg")
# A shell starts its background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def repeatable_seeds(request, monkeypatch):
    """A run that is given no seed draws one from the test's name, and from TEST_SEED."""
    stream = random.Random(request.node.nodeid + os.environ.get("TEST_SEED", ""))
    monkeypatch.setattr(secrets, "randbelow", stream.randrange)
    monkeypatch.setattr(np.random.bit_generator, "randbits", stream.getrandbits)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a scratch folder. Gives what it printed, and checks its status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with pytest.raises(SystemExit) as end:
            main(shlex.split(line))
        printed = capsys.readouterr()
        assert (end.value.code or 0) == status, printed
        return printed.out + printed.err

    return run


@pytest.fixture
def upgrade(monkeypatch):
    """Gives a function that turns this release into one whose seeds give other histories."""
    orders = iter(range(DRAW_ORDER + 1, 99))

    def change(declared=True):
        order, streams = next(orders), methods.new_streams
        monkeypatch.setattr(methods, "new_streams", lambda seed: streams(seed)[:, ::-1] + order)
        if declared:
            monkeypatch.setattr("ad_mesa.runs.folder.DRAW_ORDER", order)

    return change
