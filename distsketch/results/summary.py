"""A few words on how complete an answer is, and on what would help if it is not."""

from distsketch import defaults
from distsketch.errors import count
from distsketch.results.findings import Findings, Listing, Subject
from distsketch.results.text import rounded

_GROUPS_NAMED = 5


def summarise(findings: Findings, *, lacks_rows: bool = False) -> str:
    """Return the `statement` of the one listing, or sentences on all the groups."""
    if findings.subject.per is None or not findings.rows:
        return statement(findings.listings[0], findings.subject, lacks_rows=lacks_rows)
    return _of_groups(findings, lacks_rows)


def statement(listing: Listing, subject: Subject, *, lacks_rows: bool = False) -> str:
    """Say how far one list can be trusted. One that `lacks_rows` is never called complete."""
    rounding = f"Totals under {rounded(listing.rounding)} count as float rounding."
    if listing.asked is None:
        if not listing.exact:
            return "An interval holds the total 95 times in 100."
        return f"Exact. {rounding}" if listing.rounding else "Exact."
    bar = rounded(listing.threshold)
    if listing.explained:
        explained = _explained(listing, subject, lacks_rows)
        return f"{explained} {rounding}" if listing.rounding else explained
    sentences = ["Exact totals."] if listing.exact else []
    if listing.complete:
        start = "A key" if lacks_rows else "Complete: a key"
        sentences.append(f"{start} above {bar} is found 99 times in 100.")
    elif listing.is_above_threshold:
        sentences.append(
            f"Too close to call: a key that is not listed may have up to {rounded(listing.rival)}. "
            f"Every key above {bar} is found 99 times in 100, so a larger -n shows it."
        )
    elif listing.rounding >= listing.threshold > 0:
        sentences.append(
            f"Totals under {bar} may be lost in float rounding, as some weights are that much "
            "larger than others. Leave out any fill values with --where."
        )
    else:
        sentences.append(f"{_gap(listing, subject)}: keys under {bar} may be missing.")
        if listing.side_rows or subject.has_sides:
            sentences.append(_size_of_change(listing))
        sentences.append(_advice(listing, subject))
    return " ".join(sentences)


def _explained(listing: Listing, subject: Subject, lacks_rows: bool) -> str:
    listed, sign = len(listing.items), f"{subject.sign} " if subject.sign else ""
    if listed and listed == listing.found:
        return f"{_exact(lacks_rows)}: {count(listed, f'{sign}key')} in all."
    if listed:
        largest = f"{listed:,} largest" if listed > 1 else "largest"
        if listing.found is None:
            return f"Exact: the {largest} {sign}key{'s' if listed > 1 else ''}."
        return f"Exact: the {largest} of {count(listing.found, f'{sign}key')}."
    if not listing.rows and not subject.is_partial:
        return "Exact: there are no rows."
    if subject.sign and listing.residual:
        return f"Exact: no total is {subject.sign}."
    if listing.side_rows and listing.side_rows[0] != listing.side_rows[1]:
        before, after = listing.side_rows
        where = ", in the files that differ" if subject.is_partial else ""
        return (
            "Exact: every total is zero, though the sides have different numbers of rows "
            f"({before:,} before and {after:,} after{where})."
        )
    return "Exact: every total is zero."


def _exact(lacks_rows: bool) -> str:
    return "Exact for the sketches at hand" if lacks_rows else "Exact and complete"


def _gap(listing: Listing, subject: Subject) -> str:
    listed = len(listing.items)
    if listed == listing.asked:
        return "The list runs below the threshold"
    if listed:
        return f"Found {listed:,} of {listing.asked:,}"
    which = f"no {subject.sign} key" if subject.sign else "no one key"
    if listing.sizes > 1:  # Their cells do not cancel, so the totals may well be equal.
        return f"Across {listing.sizes} sizes of sketch, {which} stands out"
    if listing.side_rows or subject.has_sides:
        return f"The totals differ, but {which} stands out"
    return f"Of the {subject.sign} keys, none stands out" if subject.sign else "Nothing stands out"


def _size_of_change(listing: Listing) -> str:
    """A change spread over many keys must not read like no change."""
    if not listing.net:  # The changes cancel, or their sum is not known.
        if listing.sizes > 1:
            return "Their sum is not known." if listing.net is None else "All changes sum to 0."
        size = f"The changes not listed have a root sum of squares of {rounded(listing.residual)}."
        return size if listing.net is None else f"All changes sum to 0. {size}"
    style = "+,.6g" if isinstance(listing.net, float) else "+,"
    unlisted = listing.net - sum(listing.items.estimates.tolist())
    about = "" if listing.items.known.all() else "about "
    rest = f", and those not listed to {about}{unlisted:{style}}" if len(listing.items) else ""
    return f"All changes sum to {listing.net:{style}}{rest}."


def _advice(listing: Listing, subject: Subject) -> str:
    if listing.advice is None:
        return "No sketch of a workable size would do: ask for fewer keys, or ask the data itself."
    k = listing.advice.k
    if listing.advice.is_guess:
        return f"If some keys do stand out, a sketch with -k {k} may find them."
    # Cells grow as k/ε, and hardly shrink above the default ε. It goes a step lower, for a margin.
    present = min(float(subject.parameters["epsilon"]), defaults.EPSILON)
    epsilon = 0.8 * present * int(subject.parameters["k"]) / k
    return f"A sketch with -k {k} or --epsilon {epsilon:.2g} should complete the list."


def _of_groups(findings: Findings, lacks_rows: bool) -> str:
    listings, groups = findings.listings, count(len(findings.listings), "group")
    if findings.subject.is_partial:
        groups += " with changed files"
    if all(listing.explained for listing in listings):
        return f"{_exact(lacks_rows)} in {'all ' if len(listings) > 1 else ''}{groups}."
    sentences = ["Exact totals."] if findings.exact else []
    gaps = [listing for listing in listings if not listing.complete]
    if not gaps:
        start = "In" if lacks_rows else "Complete in"
        sentences.append(f"{start} {groups}: each list ends above its group's threshold.")
        return " ".join(sentences)
    bars = [
        f"{findings.subject.group_text(gap.group)} under {rounded(max(gap.threshold, gap.rival))}"
        for gap in gaps[:_GROUPS_NAMED]
    ]
    if len(gaps) > _GROUPS_NAMED:
        bars.append("and more, which --format json lists")
    sentences.append(f"Keys may be missing in {len(gaps):,} of {groups}: {'; '.join(bars)}.")
    worst = max(gaps, key=lambda gap: gap.advice.k if gap.advice else 0)
    if not all(gap.is_above_threshold for gap in gaps):
        sentences.append(_advice(worst, findings.subject))
    return " ".join(sentences)
