"""The manual's code runs, and its links and lists are whole."""

import re

import matplotlib.pyplot as plt
import pytest

import jgmm
from tests.designs import ROOT, code_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.stem)
def test_code_runs_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code_of(page)), page.name, "exec"), {"__name__": "page"})
    plt.close("all")
    assert capsys.readouterr().out.strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_and_status_is_in_the_manual():
    interface, failures = (
        (ROOT / "docs" / name).read_text() for name in ("interface.md", "troubleshooting.md")
    )
    assert [name for name in jgmm.__all__ if f"`{name}" not in interface] == []
    assert [status.name for status in jgmm.Status if f"`{status.name}`" not in failures] == []
