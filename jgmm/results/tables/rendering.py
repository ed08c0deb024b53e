"""Lay a table out in each format. Every name stays text, whatever characters it holds."""

import dataclasses
import html
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence

from jgmm.results.tables.labels import joined, written

_WIDTH, _GAP = 96, "  "  # characters in a line of text, and what parts its columns
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, [ and * would start an argument
    "]": "{]}",
    "*": "{*}",
    **{character: "\\" + character for character in "_%&#${}"},
}
_NUMBER = re.compile(r"(\(?)(-?\d+\.?\d*)(?:e([+-]\d+))?(\**)(\)?)")


@dataclasses.dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]  # each begins with its label
    caption: str = ""
    rule_before: int | None = None  # the row that starts a second part
    labels: int = 1  # how many columns hold them
    spans: Sequence[Sequence[tuple[str, int]]] = ()  # rows of headings, each over so many columns


@dataclasses.dataclass(frozen=True)
class Content:
    title: str
    grids: Sequence[Grid]
    warnings: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()


def _padded(grid: Grid, escape: Callable[[str], str], least: Sequence[int] = ()) -> list[list[str]]:
    lines = [list(map(escape, line)) for line in (grid.header, *grid.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    widths = [max(pair) for pair in itertools.zip_longest(widths, least, fillvalue=0)]
    sides = [str.ljust] * grid.labels + [str.rjust] * (len(widths) - grid.labels)
    return [
        [side(x, width) for side, x, width in zip(sides, line, widths, strict=True)]
        for line in lines
    ]


def _placed(spans: Sequence[tuple[str, int]], first: int) -> list[tuple[str, int, int]]:
    """Each heading with its first column, and the one after its last."""
    ends = list(itertools.accumulate((count for _, count in spans), initial=first))
    return [
        (label, start, end) for (label, _), start, end in zip(spans, ends, ends[1:], strict=False)
    ]


def _text(label: str) -> str:
    return written(label, str, str)


def _text_lines(grid: Grid) -> list[str]:
    widths = list(map(len, _padded(grid, _text)[0]))

    def across(start: int, end: int) -> int:
        return sum(widths[start:end]) + len(_GAP) * (end - start - 1)

    for spans in reversed(grid.spans):
        for label, start, end in _placed(spans, grid.labels):
            widths[start] += max(len(_text(label)) - across(start, end), 0)
    lines, indent = [], " " * across(0, grid.labels)
    for spans in grid.spans:
        placed = [(_text(x), across(*ends)) for x, *ends in _placed(spans, grid.labels)]
        lines.append(_GAP.join([indent, *(label.center(width) for label, width in placed)]))
        lines.append(_GAP.join([indent, *("-" * width for _, width in placed)]))
    header, *rows = map(_GAP.join, _padded(grid, _text, widths))
    if grid.rule_before is not None:
        rows.insert(grid.rule_before, "-" * len(header))
    return [*lines, header, "-" * len(header), *rows]


def _wrapped(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def as_text(content: Content) -> str:
    parts = [_wrapped(f"WARNING: {warning}", 2) for warning in content.warnings]
    width = max((len(label) for label, _ in content.facts), default=0) + 2
    facts = [_wrapped(f"{label:{width}}{text}", width) for label, text in content.facts]
    parts.append("\n".join([content.title, *facts]))
    for grid in content.grids:
        caption = [_wrapped(grid.caption)] if grid.caption else []
        parts.append("\n".join(line.rstrip() for line in (*caption, *_text_lines(grid))))
    if content.notes:
        parts.append("\n".join(_wrapped(note, 2) for note in content.notes))
    return "\n\n".join(parts)


def _html(text: str) -> str:
    def escaped(part: str) -> str:
        return html.escape(part).replace("$", "<span>$</span>")  # or a notebook would start maths

    return written(text, escaped, lambda part: f"${html.escape(part)}$")


def as_html(content: Content) -> str:
    alert = "border-left: 4px solid #c0392b; padding-left: 0.6em"
    parts = [f'<p style="{alert}"><b>Warning:</b> {_html(each)}</p>' for each in content.warnings]
    facts = "".join(f"<br>{_html(label)}: {_html(text)}" for label, text in content.facts)
    parts.append(f"<p><b>{_html(content.title)}</b>{facts}</p>")

    def line(cells: Sequence[str], labels: int, tag: str) -> str:
        left = (f'<th style="text-align: left">{_html(x)}</th>' for x in cells[:labels])
        right = (f'<{tag} style="text-align: right">{_html(x)}</{tag}>' for x in cells[labels:])
        return f"<tr>{''.join([*left, *right])}</tr>"

    def above(spans: Sequence[tuple[str, int]], labels: int) -> str:
        cells = (f'<th colspan="{n}" style="text-align: center">{_html(x)}</th>' for x, n in spans)
        return f"<tr>{'<th></th>' * labels}{''.join(cells)}</tr>"

    for grid in content.grids:
        parts += [f"<p>{_html(grid.caption)}</p>"] if grid.caption else []
        head = [*(above(x, grid.labels) for x in grid.spans), line(grid.header, grid.labels, "th")]
        body = "".join(line(row, grid.labels, "td") for row in grid.rows)
        parts.append(f"<table><thead>{''.join(head)}</thead><tbody>{body}</tbody></table>")
    parts += [f"<p>{_html(note)}</p>" for note in content.notes]
    return "<div>" + "\n".join(parts) + "</div>"


def _dollars(math: str) -> str:
    return f"${math}$"


def _latex(text: str) -> str:
    return written(text, _latex_text, _dollars)


def _latex_text(text: str) -> str:
    if match := _NUMBER.fullmatch(text):
        opening, digits, power, stars, closing = match.groups()
        scale = rf"\times 10^{{{int(power)}}}" if power else ""
        raised = f"{'{}' * bool(power)}^{{{stars}}}" if stars else ""
        return f"{opening}${digits}{scale}{raised}${closing}"
    return "".join(_LATEX.get(character, character) for character in text)


def _latex_spans(grid: Grid) -> Iterator[str]:
    for spans in grid.spans:
        cells = (rf"\multicolumn{{{count}}}{{c}}{{{_latex(label)}}}" for label, count in spans)
        yield " & ".join([*[""] * grid.labels, *cells]) + r" \\"
        yield " ".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for _, a, b in _placed(spans, grid.labels))


def as_latex(content: Content) -> str:
    parts = [rf"\textbf{{Warning:}} {_latex(warning)}" for warning in content.warnings]
    for grid in content.grids:
        header, *rows = [" & ".join(line) + r" \\" for line in _padded(grid, _latex)]
        if grid.rule_before is not None:
            rows.insert(grid.rule_before, r"\midrule")
        opening = (
            rf"\begin{{tabular}}{{{'l' * grid.labels}{'r' * (len(grid.header) - grid.labels)}}}"
        )
        parts += [_latex(grid.caption)] if grid.caption else []
        lines = [opening, r"\toprule", *_latex_spans(grid), header, r"\midrule", *rows]
        parts.append("\n".join([*lines, r"\bottomrule", r"\end{tabular}"]))
    facts = [joined(label, ": ", text, ".") for label, text in content.facts]
    notes = " ".join(_latex(each) for each in (f"{content.title}.", *facts, *content.notes))
    return "\n\n".join([*parts, rf"{{\footnotesize {notes}\par}}"]) + "\n"


def _markdown(text: str) -> str:
    def escaped(part: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|~$&#])", r"\\\1", part)

    return written(
        text, escaped, lambda part: _dollars(re.sub(r"(?<!\\)\|", r"\\vert ", part).strip())
    )


def _without_spans(grid: Grid) -> Grid:
    """Markdown has one row of headings, so each takes in those above it."""
    header = list(grid.header)
    for spans in reversed(grid.spans):
        for label, start, end in _placed(spans, grid.labels):
            header[start:end] = [joined(label, ": ", each) for each in header[start:end]]
    return dataclasses.replace(grid, header=header, spans=())


def as_markdown(content: Content) -> str:
    parts = [f"> **Warning:** {_markdown(warning)}" for warning in content.warnings]
    parts.append(f"**{_markdown(content.title)}**")
    if content.facts:
        parts.append(
            "\n".join(f"- {_markdown(joined(label, ': ', text))}" for label, text in content.facts)
        )
    for grid in content.grids:
        header, *rows = _padded(_without_spans(grid), _markdown)
        dashes = ["-" * max(len(cell) - 1, 1) for cell in header]
        rule = [":" + x if at < grid.labels else x + ":" for at, x in enumerate(dashes)]
        parts += [_markdown(grid.caption)] if grid.caption else []
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *rows)))
    return "\n\n".join([*parts, *map(_markdown, content.notes)]) + "\n"
