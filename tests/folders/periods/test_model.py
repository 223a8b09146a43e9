"""Random adds, rewrites, moves, compactions, deletes and kills, against a plain model.

Every row has a key of its own. So a row that is lost, doubled or in the wrong day always shows.
"""

import itertools
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import distsketch
from distsketch.storage.location import Location
from tests.folders.periods.helpers import by_day, encode_days, write_rows
from tests.helpers import as_dict

DAYS = st.lists(st.integers(1, 3), min_size=1, max_size=3)
with_files = precondition(lambda self: self.files)


class Nights(RuleBasedStateMachine):
    def __init__(self, choice):
        super().__init__()
        self.root, self.choice = Path(tempfile.mkdtemp()), choice
        self.numbers = itertools.count()
        self.files = {}  # The rows of each, as (day, key).
        self.counted = {}  # The files as the last whole run saw them.
        self.ever_counted = set()
        self.only_added = True  # Since the last whole run.
        self.rewritten_days = set()

    def teardown(self):
        try:
            if self.ever_counted:
                self.run()
            copies = (self.root / "s").rglob("*.sketch")
            stored = {key for path in copies for key in as_dict(distsketch.load(path).decode(100))}
            assert self.ever_counted <= stored
        finally:
            shutil.rmtree(self.root)

    @initialize(days=DAYS)
    def start(self, days):
        self.put("lasting", [(9, "lasting")])
        del self.files["lasting"]
        self.add(days)
        encode_days(self.root, dropped=self.choice, overwritten=self.choice)  # Said only once.
        self.run()

    @rule(days=DAYS)
    def add(self, days):
        self.put(f"file{next(self.numbers)}", self.new_rows(days))

    @with_files
    @rule(place=st.integers(0, 9), days=DAYS)
    def rewrite(self, place, days):
        name, self.only_added = self.pick(place), False
        self.rewritten_days |= {day for day, _ in self.files[name]}
        corrected = [(day, key) for day, (_, key) in zip(days, self.files[name], strict=False)]
        self.put(name, self.new_rows(days) if self.choice == "keep" else corrected)

    @with_files
    @rule(places=st.lists(st.integers(0, 9), min_size=1, max_size=3))
    def move_or_compact(self, places):
        if self.choice == "keep":  # It means that files are not rewritten along with other changes.
            self.run()
        was_current = self.files == self.counted
        names, self.only_added = sorted({self.pick(place) for place in places}), False
        self.put(f"file{next(self.numbers)}", [row for name in names for row in self.take(name)])
        if was_current:
            assert self.run()

    @with_files
    @rule(place=st.integers(0, 9))
    def delete(self, place):
        self.only_added = False
        self.take(self.pick(place))

    @rule(writes=st.integers(0, 4))
    def kill(self, writes):
        made, write = itertools.count(), Location.write

        def dying(location, data):
            if next(made) >= writes:
                raise KeyboardInterrupt
            write(location, data)

        stops = KeyboardInterrupt, distsketch.DistsketchError
        with mock.patch.object(Location, "write", dying), suppress(*stops):
            encode_days(self.root)
        assert all(total == 1 for day in self.sketches().values() for total in day.values())
        self.counted = {}

    @rule()
    def nightly(self):
        self.run()

    def run(self):
        """Encode, check the folder, and return whether the run went through."""
        before, data = self.sketches(), {}
        for day, key in itertools.chain(*self.files.values()):
            data.setdefault(day, {})[key] = 1
        try:
            encode_days(self.root)
        except distsketch.DistsketchError:
            assert (self.choice, self.only_added) == (None, False)
            assert self.sketches() == before
            return False
        after = self.sketches()
        if self.choice == "keep":
            assert after == {day: before.get(day, {}) | data.get(day, {}) for day in before | data}
        else:
            removed = before.keys() - after.keys()
            assert removed <= (self.rewritten_days if self.choice else set())
            assert after == {d: rows for d, rows in (before | data).items() if d not in removed}
            for name in self.files.keys() & self.counted.keys():  # No corrected row stays behind.
                assert {day for day, _ in self.counted[name]} & after.keys() <= data.keys()
        self.counted, self.only_added = dict(self.files), True
        return True

    def sketches(self):
        found = by_day(self.root / "s")
        found.pop(9)
        self.ever_counted |= {key for totals in found.values() for key in totals}
        return found

    def new_rows(self, days):
        return [(day, f"row{next(self.numbers)}") for day in days]

    def pick(self, place):
        return list(self.files)[place % len(self.files)]

    def put(self, name, rows):
        self.files[name] = rows
        write_rows(self.root / "d" / f"{name}.parquet", *[(day, key, 1) for day, key in rows])

    def take(self, name):
        (self.root / "d" / f"{name}.parquet").unlink()
        return self.files.pop(name)


@pytest.mark.parametrize("choice", [None, "keep", "forget"])
def test_the_folder_follows_the_model(choice):
    limits = settings(
        max_examples=10,
        stateful_step_count=12,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Nights(choice), settings=limits)
