"""The manual's code runs and prints what the pages show, and its links and lists are whole."""

import re

import pytest

import jgmm
from doctools.output import BLOCK, PAGES, ROOT, agree, figures_of, run

WITH_CODE = [page for page in PAGES if "```python" in page.read_text()]


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


@pytest.mark.slow_cases(
    "macroeconomics",
    "smm",
    "structural",
    "studies",
    "tutorials/monte-carlo",
    "tutorials/preview",
    "tutorials/smm",
)
@pytest.mark.parametrize("page", WITH_CODE, ids=name_of)
def test_code_runs_without_a_warning_and_prints_what_is_shown(page, tmp_path):
    blocks, outputs = list(BLOCK.finditer(page.read_text())), run(page, tmp_path)
    assert len(blocks) == page.read_text().count("```python")
    assert "".join(outputs).strip()
    for block, printed in zip(blocks, outputs, strict=True):
        if block["shown"] is not None or page.parent.name == "tutorials":
            shown = block["shown"] or ""
            assert agree(shown, printed), f"Run `make tutorials`.\n{shown}\nis now\n{printed}"
    assert [each.name for each in figures_of(page) if not (tmp_path / each.name).exists()] == []


@pytest.mark.parametrize(
    ("printed", "is_current"),
    [
        ("b   0.2501  1.2e-05\n-----\n200 rows; 9 iterations", True),
        ("b 0.2600 1.2e-05\n---\n200 rows; 7 iterations", False),
        ("b -0.2500 1.2e-05\n---\n200 rows; 7 iterations", False),
        ("b 0.2500 1.2e-04\n---\n200 rows; 7 iterations", False),
        ("b 0.2500 1.2e-05\n---\n201 rows; 7 iterations", False),
        ("c 0.2500 1.2e-05\n---\n200 rows; 7 iterations", False),
        ("b 0.2500\n---\n200 rows; 7 iterations", False),
    ],
)
def test_stale_output_is_told_from_rounding(printed, is_current):
    assert agree("b 0.2500 1.2e-05\n---\n200 rows; 7 iterations", printed) == is_current


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_leads_to_every_page():
    readme, *others = PAGES
    paths = [page.relative_to(ROOT).as_posix() for page in others if page.name != "index.md"]
    assert [path for path in paths if f"]({path})" not in readme.read_text()] == []


def test_every_public_name_and_status_is_in_the_manual():
    interface, failures = (
        (ROOT / "docs" / name).read_text() for name in ("interface.md", "troubleshooting.md")
    )
    assert [name for name in jgmm.__all__ if f"`{name}" not in interface] == []
    assert [status.name for status in jgmm.Status if f"`{status.name}`" not in failures] == []
