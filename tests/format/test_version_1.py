"""Files of format version 1 must open, decode and merge in every release."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

import distsketch
from tests.format.write_files import cases
from tests.helpers import as_dict, sketch_of

FOLDER = Path(__file__).with_name("v1")
CASES = {name: rest for name, *rest in cases()}


def test_every_file_has_its_case():
    assert {path.stem for path in FOLDER.iterdir()} == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_an_old_file_decodes_and_equals_a_fresh_encode(name):
    keys, weights, parameters = CASES[name]
    old, fresh = distsketch.load(FOLDER / f"{name}.sketch"), sketch_of(keys, weights, **parameters)
    assert as_dict(old.decode(50)) == dict(zip(keys, weights or [1] * len(keys), strict=True))
    assert old.measurements.tobytes() == fresh.measurements.tobytes()
    assert (old - fresh).decode().keys == []


@pytest.mark.parametrize(
    ("scheme", "digest"), [("fast", "057d1234a68cd299"), ("paper", "e5375c12697fa44c")]
)
def test_the_order_of_measurements_and_the_sizes_are_fixed(scheme, digest):
    """The files hold cells before the permutation P, and at few sizes, so this pins the rest."""
    seen = hashlib.sha256()
    for k, epsilon, bits in [(1, 1, 1), (7, 0.03, 17), (64, 0.7, 41), (65, 1, 33), (300, 0.9, 64)]:
        parameters = {"k": k, "epsilon": epsilon, "scheme": scheme, "universe_bits": bits}
        sketch = sketch_of(np.arange(5000) % min(2**bits, 4999), seed=2**63, **parameters)
        seen.update(sketch.measurements.tobytes())
    assert seen.hexdigest()[:16] == digest
