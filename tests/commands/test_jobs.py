import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distsketch import DistsketchError
from distsketch.commands.job_file import read_job
from distsketch.commands.request import Request
from distsketch.storage.location import Location
from tests.helpers import write

JOB = 'command = "top"\ndatasets = "données"\nkey = ["k"]\nn = 5\nformat = "json"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_job_saved_on_windows_works_from_any_folder(cli, tmp_path, encoding):
    write(tmp_path / "jobs" / "données" / "a.parquet", k=["x"])
    (tmp_path / "jobs" / "j.toml").write_bytes(JOB.replace("\n", "\r\n").encode(encoding))
    assert cli("submit", "jobs/j.toml").totals == {"x": 1}


@pytest.mark.parametrize(
    ("name", "encoding"), [("données", "utf-16"), ("data", "utf-16-le"), ("données", "cp1252")]
)
def test_a_job_in_another_encoding_is_refused_with_advice(cli, tmp_path, name, encoding):
    (tmp_path / "j.toml").write_bytes(JOB.replace("données", name).encode(encoding))
    assert "Save it as UTF-8" in cli("submit", "j.toml", status=2).err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (JOB + 'wieght = "w"', "no field 'wieght'. Did you mean 'weight'?"),
        (JOB.replace("top", "tops"), "Did you mean 'top'?"),
        (JOB.replace("5", '"5"'), "'n' must be a whole number"),
        (JOB + 'by = "day"', "'by' does not apply to top"),
        (JOB.replace('key = ["k"]', ""), "top needs the field 'key'"),
        (JOB.replace('"top"', "“top”"), "curly quotes"),
        (JOB.replace("données", r"C:\data"), "Windows paths"),
        (JOB.replace("données", r"C:\temp"), "Windows paths"),
    ],
)
def test_a_mistake_in_a_job_is_named(cli, tmp_path, text, cause):
    (tmp_path / "j.toml").write_text(text, "utf-8")
    error = cli("submit", "j.toml", status=2).err
    assert error.startswith("Error: j.toml: ")
    assert cause in error


VALUES = ["0", "-1", "1e999", "nan", "9" * 30, "true", '""', "[]", "[[1]]", "{}", "1979-05-27"]
FIELDS = ["command", "datasets", "key", "where", "k", "epsilon", "seed", "scheme", "n", "output"]
INSERTS = st.binary(max_size=3) | st.builds(
    lambda name, value: f"\n{name} = {value}\n#".encode(),
    st.sampled_from(FIELDS),
    st.sampled_from(VALUES),
)


@settings(max_examples=400)
@given(st.integers(0, len(JOB) + 1), st.integers(0, 20), INSERTS)
def test_a_damaged_job_is_a_job_or_a_clear_error(start, cut, insert):
    data = JOB.encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "j.toml")
        path.write_bytes(data[:start] + insert + data[start + cut :])
        try:
            job = Request.of(**read_job(Location.of(path)))
        except DistsketchError:
            return
    assert job.command == "top"
    assert job.datasets
    assert job.query.key
