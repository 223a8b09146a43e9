import logging
from concurrent.futures import ThreadPoolExecutor

import distsketch
from tests.helpers import notes, write


def with_backup(folder):
    write(folder / "a.parquet", k=[1])
    write(folder / f"{folder.name}.bak", k=[1])
    return folder


def test_jobs_that_run_at_once_each_get_their_own_notes(tmp_path):
    folders = [with_backup(tmp_path / f"d{number}") for number in range(8)]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda folder: distsketch.top(folder, "k"), folders))
    for folder, result in zip(folders, results, strict=True):
        told = notes("\n".join(result.notes)).strip()
        assert told == f"Skipped as temporary or backup files: {folder}/{folder.name}.bak."


def test_a_delayed_result_has_the_notes_of_its_planning(tmp_path):
    result = distsketch.top(with_backup(tmp_path / "d"), "k", compute=False).compute()
    assert any("d.bak" in note for note in result.notes)


def test_a_silenced_logger_loses_no_note(tmp_path, caplog):
    path = write(tmp_path / "a.parquet", k=[1])
    with caplog.at_level(logging.ERROR, "distsketch"):
        assert "No row passes the filter k>1." in distsketch.top(path, "k", where="k>1").notes
