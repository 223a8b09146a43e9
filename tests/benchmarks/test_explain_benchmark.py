from benchmarks import explain


def test_planted_causes_are_scored():
    assert "| 3 | 3 | 0 | 1.00 | 0 of 1 |" in explain.quality(range(3), 200_000)


def test_both_contenders_run(tmp_path):
    folder = explain.dataset(tmp_path, 20_000)
    assert 0 < explain.CONTENDERS["distsketch"](folder) < explain.CONTENDERS["DuckDB"](folder)
