"""Contents made directly, with a ledger of any size."""

from distsketch.sketch import file
from distsketch.sketch.contents import Contents
from distsketch.sketch.encoder import Encoder
from distsketch.sketch.inputs import read_keys, read_weights
from distsketch.sketch.ledger import PLACES
from distsketch.sketch.parameters import Parameters
from distsketch.sketch.totals import Totals
from distsketch.storage import sealed


def encoded(*batches, places=PLACES, start=None, **parameters):
    """Encode pairs of keys and weights."""
    encoder = Encoder(start or Contents.empty(Parameters(**parameters), places))
    for keys, weights in batches:
        encoder.add(read_keys(keys), None if weights is None else read_weights(weights))
    return encoder.finish()


def stored(contents):
    return file.from_bytes(file.to_bytes(contents))


def first_release_bytes(contents):
    """Return the file without the parts that the first release did not write."""
    header, sections = sealed.unpack(file.to_bytes(contents))
    header = {name: value for name, value in header.items() if name not in ("ledger", "balance")}
    sections = {name: array for name, array in sections.items() if not name.startswith("ledger")}
    return sealed.pack(1, header, sections)


def by_name(contents, n=None):
    """Return the largest totals of a sketch with one key column, by their spellings."""
    totals = Totals(contents)
    names = [name and name[0].decode() for name in totals.names(totals.indices[:n])]
    return dict(zip(names, contents.units.numbers(totals.totals[:n]).tolist(), strict=True))
