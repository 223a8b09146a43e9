"""The benchmarks of ties and of sizes, run small so that they cannot rot."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks import accuracy, sizing, trials


def test_the_table_of_ties(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        text = next(accuracy.ties("fast", accuracy.Bench(pool, 1, tmp_path)))
    assert "| ties 30, Gaussian | 100% | 100% | 100% |" in text


def test_intervals_hold_in_a_crowd_of_keys_that_are_much_alike():
    score = trials.Score.joined(trials.flat_trial("parts", 14_000, seed) for seed in range(4))
    assert len(covered := score.covered_among(20)) == 80
    assert sum(covered) >= 76
    assert not any(score.falsely_complete)


def test_the_tables_of_sizes(monkeypatch):
    monkeypatch.setattr(sizing, "_GROWN", ["Zipf 1.5"])
    monkeypatch.setattr(sizing, "_ASKED", [("Zipf 1.5", 200)])
    assert sizing.share_found(1, seed=0) < 0.2 < 0.9 < sizing.share_found(2, seed=0)
    assert "| Zipf 1.5 | 0." in sizing.thresholds(range(1))
    assert "| the same |" in sizing.misses(range(1))
    assert "| 1 of 1 |" in sizing.advice(range(1))
