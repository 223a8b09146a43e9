import pytest

from tests.folders.periods.helpers import two_files_and_their_sketches


@pytest.fixture
def root(tmp_path):
    return two_files_and_their_sketches(tmp_path)
