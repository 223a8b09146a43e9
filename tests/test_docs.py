"""The examples in the manual run, and print what the pages show."""

import re
import shlex

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SCHEDULER = "tcp://HOST:8786"
WITH_EXAMPLES = [
    "README.md",
    "docs/guide.md",
    "docs/expressions.md",
    "docs/explain.md",
    "docs/history.md",
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples(cli, capsys, tmp_path, request, page):
    for folder in ("data", "jobs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    printed, names = None, {}
    for language, text in blocks:
        if language == "sh":
            if SCHEDULER in text:
                text = text.replace(SCHEDULER, request.getfixturevalue("cluster").address)
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program not in ("make", "pip"):  # CI runs those.
                    assert program == "distsketch"
                    printed = cli(*arguments, status=3 if "# exits with 3" in line else 0).out
        elif language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        elif language == "toml":  # Its first line is a comment with the file's name.
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "text":
            assert text == printed
    assert printed


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)
