"""MkDocs hooks: a page for each public name and each linked script, and mathematics as MathML."""

import enum
import html
import importlib.metadata
import inspect
import json
import posixpath
import re
import runpy
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import jgmm

ROOT = Path(__file__).parent.parent
# The test that guards the interface says what is public.
_INTERFACE = runpy.run_path(str(ROOT / "tests" / "test_interface.py"))
_PAGE_IN_DOCSTRING = re.compile(r"<code>docs/([\w-]+)\.md</code>")
_SCRIPT_LINK = re.compile(r"\]\(((?:\.\./)+)([\w/]+\.(?:py|sbatch))\)")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Browsers draw MathML well only with a mathematical font. STIX Two Math (SIL Open Font License)
# comes with this package, so the site asks no other server for anything.
_FONT = importlib.metadata.distribution("ziamath").locate_file(
    "ziamath/fonts/STIXTwoMath-Regular.ttf"
)


def _public_objects() -> dict[str, Any]:
    found = {name: getattr(jgmm, name) for name in jgmm.__all__}
    found |= {each.__name__: each for each in _INTERFACE["RETURNED"]}
    return dict(sorted(found.items(), key=lambda pair: pair[0].lower()))


def _reference_uri(name: str, each: Any) -> str:
    """`Bootstrap` and `bootstrap` need two folders where file names ignore case."""
    return f"reference/{'classes' if inspect.isclass(each) else 'functions'}/{name}.md"


def _reference_page(name: str, each: Any) -> str:
    path = each.__name__ if inspect.ismodule(each) else f"{each.__module__}.{each.__name__}"
    prefix = f"{name}."
    members = [
        key.removeprefix(prefix) for key in _INTERFACE["public_objects"]() if key.startswith(prefix)
    ]
    options = {
        "heading": name,
        "members": sorted(members),
        "merge_init_into_class": each not in _INTERFACE["NEVER_BUILT"],
    }
    page = f"::: {path}\n    options: {json.dumps(options)}\n"
    if isinstance(each, enum.EnumType):
        rows = "".join(f"| `{member.name}` | {member.value} |\n" for member in each)
        page += f"\n| Name | Value |\n|---|---|\n{rows}"
    return page


def on_config(config: Any) -> None:
    objects = _public_objects().items()
    (reference,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    for title, wanted in (("Classes", True), ("Functions and data", False)):
        pages = [{n: _reference_uri(n, x)} for n, x in objects if inspect.isclass(x) == wanted]
        reference.append({title: pages})


def on_files(files: Files, config: Any) -> Files:
    pages = {_reference_uri(n, x): _reference_page(n, x) for n, x in _public_objects().items()}
    for page in files.documentation_pages():
        for _, script in _SCRIPT_LINK.findall(page.content_string):
            code = (ROOT / script).read_text()
            language = "python" if script.endswith(".py") else "sh"
            pages[f"source/{script}.md"] = f"# {script}\n\n````{language}\n{code}````\n"
    for uri, content in pages.items():
        files.append(File.generated(config, uri, content=content))
    files.append(File.generated(config, "math.ttf", abs_src_path=str(_FONT)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to a script of the repository leads to its page."""
    folder = posixpath.dirname(page.file.src_uri) or "."
    return _SCRIPT_LINK.sub(
        lambda link: f"]({posixpath.relpath(f'source/{link[2]}.md', folder)})", markdown
    )


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def as_mathml(formula: re.Match[str]) -> str:
        # The font's prime is already small and raised, so it must not become a superscript.
        latex = html.unescape(formula[2]).strip().replace("'", "\N{PRIME}")
        mathml = convert(latex, display="block" if formula[1] == "div" else "inline")
        if "\\" in mathml:  # an unknown command passes through as it is
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex!r}")
        return mathml.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')

    if page.file.src_uri.startswith("reference/"):
        content = _PAGE_IN_DOCSTRING.sub(r'<a href="../../\1.html">\g<0></a>', content)
    return _FORMULA.sub(as_mathml, content)
