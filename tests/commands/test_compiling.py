"""`distsketch compile` leaves nothing for an everyday job to compile, or says that it failed."""

import pytest
from numba.core import config

from distsketch.commands import compile
from distsketch.jit import dispatcher
from distsketch.jit.store import Store
from tests.helpers import BABYNAMES, NAMES


def test_everyday_jobs_need_no_kernel_that_compile_leaves_out(cli, monkeypatch):
    assert cli("compile").err.startswith("The kernels for this processor are in ")
    monkeypatch.setattr(dispatcher, "_Entry", lambda name, _: pytest.fail(f"{name} was left out"))
    early, late = BABYNAMES / "decade=1880", BABYNAMES / "decade=1890"
    cli("top", BABYNAMES, *NAMES, "--key", "year", "-k", 20, "--exact")
    cli("diff", early, late, *NAMES)
    cli("compare", early, late, status=3)


def test_it_fails_where_the_kernels_would_not_be_kept(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(compile, "_jobs", lambda scratch: [])
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(dispatcher.UNSAVED, tmp_path / "distsketch", "No space left on device")
    assert "No space left on device. Make room" in cli("compile", status=1).err
    monkeypatch.setattr(compile, "kernel_store", lambda: Store((), writable=None))
    assert "No folder for kernels is writable" in cli("compile", status=1).err
