"""The cache of kernels never gives the wrong code, and never stops a job."""

import errno
import importlib
import os
import subprocess
import sys
import threading
from pathlib import Path

import locket
import pytest
from numba.core import config

from distsketch.jit.dispatcher import UNSAVED
from distsketch.jit.identity import digest
from distsketch.jit.store import store_in
from tests.helpers import ROOT

PARTS = """
from typing import NamedTuple
from numba import types
from numba.extending import intrinsic, overload
from distsketch.jit import helper

STEP = 1
SCALE = 10
UNUSED = 5

class Pair(NamedTuple):
    left: int
    right: int

@intrinsic
def three(typing_context):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, 3)

def four():
    raise NotImplementedError

@overload(four)
def _four():
    return lambda: 4

@helper
def stepped(x):
    return x + STEP
"""
KERNELS = """
from distsketch.jit import kernel
from trial import parts
from trial.parts import four, stepped, three

@kernel
def scaled(x):
    return stepped(x) * parts.SCALE

@kernel
def seven():
    return three() + four()

@kernel
def left_of(pair):
    return pair.left

def adder(amount):
    @kernel
    def add(x):
        return x + amount
    return add
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "distsketch"


@pytest.fixture
def checkout(tmp_path, cache, monkeypatch):
    """Import a fresh copy of a small package, from a new folder, with one edit to its helpers."""
    copies = []

    def forget():
        for name in ("trial", "trial.parts", "trial.kernels"):
            sys.modules.pop(name, None)

    def load(old="", new=""):
        assert old in PARTS
        package = tmp_path / f"copy{len(copies)}" / "trial"
        copies.append(package)
        package.mkdir(parents=True)
        (package / "__init__.py").touch()
        (package / "parts.py").write_text(PARTS.replace(old, new))
        (package / "kernels.py").write_text(KERNELS)
        forget()
        monkeypatch.syspath_prepend(package.parent)
        return importlib.import_module("trial.kernels")

    yield load
    forget()


def compilations(function):
    return function.stats.cache_misses.total()


def test_a_copy_elsewhere_with_an_unrelated_edit_compiles_nothing(checkout):
    first = checkout()
    assert (first.scaled(1), compilations(first.scaled)) == (20, 1)
    second = checkout("UNUSED = 5", "\n\nUNUSED = 6")
    assert (second.scaled(1), compilations(second.scaled)) == (20, 0)


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("STEP = 1", "STEP = 2", "scaled"),
        ("STEP = 1", "STEP = 1.0", "scaled"),
        ("SCALE = 10", "SCALE = 11", "scaled"),
        ("x + STEP", "x - STEP", "scaled"),
        ("int64, 3", "int64, 30", "seven"),
        ("lambda: 4", "lambda: 40", "seven"),
    ],
)
def test_an_edit_changes_just_the_kernels_that_reach_it(checkout, old, new, changed):
    def digests(module):
        return {name: digest(getattr(module, name), "trial") for name in ("scaled", "seven")}

    before, after = digests(checkout()), digests(checkout(old, new))
    assert [name for name in before if before[name] != after[name]] == [changed]


def test_a_constant_of_another_module_is_never_stale(checkout):
    assert checkout().scaled(1) == 20
    assert checkout("SCALE = 10", "SCALE = 11").scaled(1) == 22


def test_the_order_of_an_arguments_fields_counts(checkout):
    first = checkout()
    assert first.left_of(first.parts.Pair(left=1, right=2)) == 1
    second = checkout("left: int\n    right: int", "right: int\n    left: int")
    assert second.left_of(second.parts.Pair(left=1, right=2)) == 1


def test_signatures_and_closures_that_were_saved_apart_keep_their_own_code(checkout):
    first, second = checkout(), checkout()
    assert (first.adder(1)(1), second.adder(1)(0.5), second.adder(2)(1)) == (2, 1.5, 3)
    one, two = checkout().adder(1), checkout().adder(2)
    assert (one(0.5), two(1)) == (1.5, 3)
    assert compilations(one) + compilations(two) == 0


@pytest.mark.parametrize(
    "damage",
    [lambda good: b"", lambda good: good[:-100], lambda good: good[:900] + b"xyz" + good[903:]],
    ids=["empty", "cut short", "altered"],
)
def test_a_damaged_file_is_compiled_again_and_mended(checkout, cache, damage):
    checkout().seven()
    (file,) = cache.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    for expected in (1, 0):
        seven = checkout().seven
        assert (seven(), compilations(seven)) == (7, expected)


def test_a_full_disk_costs_only_a_note(checkout, cache, monkeypatch, caplog):
    def fill_up(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    seven = checkout().seven
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert seven() == 7
    assert f"{cache} (No space left on device)" in caplog.text
    assert not list(cache.iterdir())
    assert UNSAVED[cache] == "No space left on device"


def test_a_folder_that_cannot_be_written_is_passed_over(tmp_path):
    (tmp_path / "file").touch()
    blocked, usable = tmp_path / "file" / "kernels", tmp_path / "usable"
    assert store_in(blocked, usable).writable == usable
    nowhere = store_in(blocked)
    with nowhere.turn_to_compile("name"):
        nowhere.write("name", b"code")
    assert nowhere.read("name") is None


def test_one_kernels_file_cannot_pass_for_anothers(tmp_path):
    store = store_in(tmp_path)
    store.write("one", b"code")
    assert store.read("one") == b"code"
    (tmp_path / "one").rename(tmp_path / "two")
    assert store.read("two") is None


def test_whoever_waited_for_the_lock_loads_what_its_holder_saved(checkout, cache, monkeypatch):
    checkout().seven()
    (file,) = cache.iterdir()
    saved = file.read_bytes()
    file.unlink()
    seven, waiting, lock_file = checkout().seven, threading.Event(), locket.lock_file
    waiter = threading.Thread(target=seven)
    with store_in(cache).turn_to_compile(file.name):
        monkeypatch.setattr(
            locket, "lock_file", lambda *a, **k: waiting.set() or lock_file(*a, **k)
        )
        waiter.start()
        assert waiting.wait(60)
        file.write_bytes(saved)
    waiter.join()
    assert (seven(), compilations(seven)) == (7, 0)


def test_two_processes_compile_once_between_them(checkout, cache):
    folder = Path(checkout().__file__).parents[1]
    script = (
        "import sys; from trial.kernels import scaled as f; "
        "print(f(1), f.stats.cache_misses.total(), 'numba.np.linalg' in sys.modules)"
    )
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(folder)]),
        "NUMBA_CACHE_DIR": str(cache.parent),
    }
    command = [sys.executable, "-c", script]
    runs = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    loader, compiler = sorted(run.communicate()[0].split() for run in runs)
    assert compiler[:2] == [b"20", b"1"]
    assert loader == [b"20", b"0", b"False"]  # It did not even import numba's compiler parts.
