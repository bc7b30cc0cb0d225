"""Where it is installed: caches that fail, drives with no locks, and Windows by stand-ins."""

import errno
import fcntl
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching

from ad_mesa.runs import files
from ad_mesa.support import portability
from ad_mesa.support.compiling import compile_entry

SMALL = "run branching --seed 1 --set k0=10 --events 200"


def python(code, **settings):
    return subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, **settings}, capture_output=True
    )


def doubled(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return tmp_path


def is_compiled_afresh():
    function = compile_entry(doubled)
    assert function(21) == 42
    return not function.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-90] + bytes(40) + b[-50:]],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_cache_is_made_again(cache, suffix, damage):
    assert is_compiled_afresh() and not is_compiled_afresh()
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert is_compiled_afresh() and not is_compiled_afresh()


@pytest.mark.parametrize(
    "helper",
    [
        "SIZE = {}\n@numba.njit\ndef size(): return SIZE",
        "@numba.extending.intrinsic\n"
        "def size(typing):\n"
        "    return numba.int64(), lambda context, *more: context.get_constant(numba.int64, {})",
    ],
    ids=["function", "intrinsic"],
)
def test_a_change_in_another_file_leaves_no_stale_code(cache, monkeypatch, helper):
    package = cache / "parts"
    package.mkdir()
    (package / "caller.py").write_text("from parts.helper import size\ndef f(): return size()")
    monkeypatch.syspath_prepend(cache)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    outcomes = []
    for size in (1, 1, 2):
        (package / "helper.py").write_text(f"import numba.extending\n{helper.format(size)}")
        importlib.invalidate_caches()
        function = compile_entry(importlib.import_module("parts.caller").f)
        outcomes.append((function(), bool(function.stats.cache_hits)))
        for name in ("parts", "parts.caller", "parts.helper"):
            del sys.modules[name]
    assert outcomes == [(1, False), (1, True), (2, False)]


def test_a_full_cache_is_done_without(cache, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    assert is_compiled_afresh() and is_compiled_afresh()


def test_it_imports_and_analyses_where_no_folder_can_be_written():
    result = python(
        "import tempfile\n"
        "def refuse(*a, **k): raise PermissionError(13, 'Read-only file system')\n"
        "tempfile.TemporaryFile = refuse\n"  # by which Numba tries a folder
        "import ad_mesa as ad, pandas as pd\n"
        "print(len(ad.analysis.clusters(pd.DataFrame({'trait_0': [0.0, 9.0]}), gap=1)))"
    )
    assert result.stdout == b"2\n", result.stderr


def test_no_function_uses_numbas_own_cache():
    sources = Path(portability.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if "cache=True" in p.read_text("utf-8")] == ["caching.py"]


def test_running_uncompiled_is_refused_by_name():
    result = python(f"from ad_mesa.cli import main; main({SMALL.split()})", NUMBA_DISABLE_JIT="1")
    assert result.stderr.strip().startswith(b"Error: NUMBA_DISABLE_JIT is set")


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_drive_without_locks(cli, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    cli(f"{SMALL} --out out")
    with files.locked(Path("out")):
        assert f"delete {Path('out/.lock')} and try again" in cli("resume out", status=1)
    cli("resume out --events 400")


def test_a_file_that_is_open_elsewhere_is_waited_for_and_then_named(cli, monkeypatch):
    replace, refusals = os.replace, iter(range(3))

    def as_on_windows(source, target):
        if str(target).endswith(".csv") or next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(portability, "_REPLACE_WAITS", [0] * 5)
    monkeypatch.setattr(os, "replace", as_on_windows)
    assert "finished" in cli(f"{SMALL} --out out")
    assert "summary.csv cannot be replaced. If another program" in cli("plot out --csv", status=1)


def test_a_command_is_quoted_for_its_shell(monkeypatch):
    words = ["ad-mesa", "run", r"C:\my models\plants.py"]
    assert portability.command_line(words) == r"ad-mesa run 'C:\my models\plants.py'"
    monkeypatch.setattr(portability, "WINDOWS", True)
    assert portability.command_line(words) == r'ad-mesa run "C:\my models\plants.py"'


def test_greek_letters_are_spelt_out_in_a_code_page_that_lacks_them():
    code = "from ad_mesa.cli import main; main(['list', 'branching-nd'])"
    result = python(code, PYTHONIOENCODING="cp1252")
    assert b"alpha = exp(-zTAz/2)" in result.stdout, result.stderr


def test_nothing_needs_a_call_that_windows_lacks():
    sources = Path(portability.__file__).parent.rglob("*.py")
    calls = ("os.exec", "getppid", "os.fork", "fcntl")
    texts = [(path.name, path.read_text("utf-8")) for path in sources]
    found = [(name, call) for name, text in texts for call in calls if call in text]
    assert found == [("portability.py", "fcntl")]  # which asks first whether this is Windows


@pytest.mark.slow
def test_the_first_run_says_once_that_it_is_compiling(tmp_path):
    code = "import numpy; from ad_mesa.analysis.clustering import peaks"
    code += "; from ad_mesa.support import compile_progress as progress"
    code += "; progress._FIRST_REPORT = progress._WORTH_TELLING = 0"
    code += "; peaks.find_peaks(numpy.eye(40)[:, :1])"
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2))
    assert (first.count(b"Compiling"), second) == (1, b"")
