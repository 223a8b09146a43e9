"""The benchmark of a fleet, run small so that it cannot rot. Nothing here is timed."""

from benchmarks import fleet


def test_the_changes_are_found_and_the_silent_site_is_named(tmp_path):
    small = fleet.Fleet(tmp_path, 3, 4, 20_000, 1, 10, 3, has_silent_site=True)
    rows = {name: rest for name, *rest in fleet.answer_rows(small, *small.save())}
    assert rows["diff --last 1"][1] == "site=1"
    assert rows["diff --last 1 --matched"][:2] == ["10 of 10", "none"]


def test_the_peer_is_given_fewer_bytes_and_more(tmp_path):
    ours, *theirs = fleet.peer_rows(fleet.Fleet(tmp_path, 1, 2, 150_000, 1, 10))
    assert int(theirs[0][1]) <= int(ours[1]) <= int(theirs[1][1])
    assert [row[2].split()[0] for row in (ours, *theirs)] == ["20"] * 3
