"""The report rewrites the parts that were asked for, and nothing else."""

import accuracy_design
import accuracy_mean
import pytest
import report


def part(name, text):
    return f"<!-- {name} -->\n{text}\n<!-- /{name} -->\n"


def test_a_failed_part_keeps_its_text_and_stops_no_other(tmp_path, monkeypatch):
    page = tmp_path / "docs" / "page.md"
    page.parent.mkdir()
    others = "Prose\n" + part("scaling", "old") + part("accuracy_mean", "old")
    page.write_text(others + part("accuracy_design", "old"))
    monkeypatch.setattr(report, "ROOT", tmp_path)
    monkeypatch.setattr(accuracy_mean, "table", lambda: 1 / 0)
    monkeypatch.setattr(accuracy_design, "table", lambda: r"new \1")
    with pytest.raises(SystemExit, match=r"as it was: accuracy_mean$"):
        report.main(["accuracy"])
    assert page.read_text() == others + part("accuracy_design", r"new \1")


def test_an_unknown_word_is_refused_before_anything_is_measured(capsys):
    with pytest.raises(SystemExit):
        report.main(["speed", "sped"])
    assert "no part starts with 'sped'" in capsys.readouterr().err
