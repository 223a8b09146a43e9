"""The benchmarks, run small so that they cannot rot. Nothing here is timed."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from benchmarks import accuracy, scale, start_up, streams
from benchmarks.datasets import dataset
from benchmarks.trials import Setting, trial

needs_linux = pytest.mark.skipif(not Path("/proc").is_dir(), reason="memory is read from /proc")


@needs_linux
def test_a_stream_is_measured_and_checked(tmp_path):
    folder = dataset(tmp_path, "int", 200, 2)
    assert "| 10 of 10 |" in streams.report(folder, 200, 2, ["RecordBatchReader"])


def test_start_up_sets_each_command_beside_the_other_checkouts(monkeypatch):
    monkeypatch.setattr(start_up, "seconds", lambda checkout, *_: len(checkout.name))
    lines = start_up.report([Path("a"), Path("bb")], rows=10, runs=1)
    assert "| the demo's `top`, first run | 1.00 | 2.00 | 0.50 |" in lines


@needs_linux
def test_a_merge_on_small_workers_is_checked(tmp_path):
    total, warm_up = scale.write_sketches(tmp_path, 2), dataset(tmp_path, "int", 1000, 1)
    row = scale.on_small_workers("", lambda: scale.merge_of(tmp_path, total), warm_up)
    assert row[-2:] == ["0", "equals their plain sum"]


def test_the_accuracy_tables_and_plots(tmp_path, monkeypatch):
    monkeypatch.setattr(accuracy, "_CORNERS", [(1, 1, 16, 1)])
    monkeypatch.setattr(accuracy, "_BITS", [16])
    with ThreadPoolExecutor(1) as pool:
        bench = accuracy.Bench(pool, 1, tmp_path)
        assert "| 1, 1, 2^16 | fast | 1 | 100% |" in next(accuracy.corners(bench))
        assert "| fast | 10 |" in next(accuracy.costs(bench))
    assert "Decoding" in (tmp_path / "costs.svg").read_text("utf-8")


def test_the_count_sketch_finds_heavy_keys():
    assert trial(Setting("Zipf 1.5", "Count Sketch as large as fast", bits=16), 0).recalls[0] > 0.9
