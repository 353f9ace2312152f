"""Run every example in the README and the manual, and check their links."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import rbl
from rbl._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """An `output` block holds what the block before it prints."""
    monkeypatch.chdir(tmp_path)
    answers = "".join(f"{i % 3},{i % 2},{int(i % 7 < i % 3 + 1)}\n" for i in range(420))
    Path("answers.csv").write_text("cost,sanctions,choice\n" + answers)
    namespace, printed = {"__name__": "example"}, ""
    for language, text in FENCE.findall(page.read_text()):
        if language == "python":
            exec(compile(text, str(page), "exec"), namespace)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(text, namespace, page.name, str(page), 0)
            assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
            namespace = test.globs
        elif language == "sh":
            for command in re.findall(r"^rbl (.*)", text, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0
        elif language == "cython":
            assert text in (ROOT / "examples" / "downstream" / "sensors.pyx").read_text()
        elif language == "output":
            assert printed == text
        printed = capsys.readouterr().out


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", FENCE.sub("", page.read_text())):
        assert (page.parent / target).exists(), target


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in rbl.__all__ if name not in text] == []
