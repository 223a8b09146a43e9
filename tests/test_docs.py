"""The examples in the README and the guide run, and print what the pages show."""

import re
import shlex

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_the_examples(cli, capsys, tmp_path, page):
    (tmp_path / "data").symlink_to(ROOT / "data")
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    printed, names = None, {}
    for language, text in blocks:
        if language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program not in ("make", "pip"):  # CI runs those.
                    assert program == "distsketch"
                    printed = cli(*arguments).out
        elif language == "python":
            exec(text, names)
            printed = capsys.readouterr().out
        else:
            assert text == printed
    assert printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
