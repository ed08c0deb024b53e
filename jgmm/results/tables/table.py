"""One table, for the terminal, notebooks, LaTeX, Markdown and pandas."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jgmm.errors import import_extra
from jgmm.results.tables import rendering
from jgmm.results.tables.rendering import Content


@dataclasses.dataclass(frozen=True)
class Frame:
    """The unrounded numbers behind a table."""

    index: Mapping[str, Any]
    columns: Mapping[Any, Any]
    levels: tuple[str, ...] = ()  # the names of the parts of the columns' keys, if those are tuples


class Table(str):
    """Text that shows as HTML in a notebook, and converts to other formats.

    Example: `print(result.summary())`, or `result.summary().to_latex()`.
    """

    _content: Content
    _frame: Frame

    def __new__(cls, content: Content, frame: Frame) -> "Table":
        table = super().__new__(cls, rendering.as_text(content))
        table._content, table._frame = content, frame
        return table

    def __getnewargs__(self) -> Any:
        return self._content, self._frame

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The table as a fragment of HTML."""
        return rendering.as_html(self._content)

    def to_latex(self) -> str:
        r"""A `tabular` for each part of the table. It needs `\usepackage{booktabs}`."""
        return rendering.as_latex(self._content)

    def to_markdown(self) -> str:
        """The table in GitHub's Markdown."""
        return rendering.as_markdown(self._content)

    def to_frame(self) -> Any:
        """The unrounded numbers as a pandas DataFrame."""
        return to_pandas(self._frame)


def to_pandas(frame: Frame) -> Any:
    pandas = import_extra("pandas", "pandas")
    levels = [
        pandas.Index(values, name=name, tupleize_cols=False) for name, values in frame.index.items()
    ]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
    found = pandas.DataFrame({name: np.asarray(x) for name, x in frame.columns.items()}, index)
    return found.rename_axis(columns=list(frame.levels)) if frame.levels else found


class Summarized:
    """Whatever has a summary prints as that summary, and exports it."""

    def summary(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """`summary()` as a fragment of HTML."""
        return self.summary().to_html()

    def to_frame(self) -> Any:
        """The numbers of `summary()` as a pandas DataFrame."""
        return self.summary().to_frame()

    def to_latex(self) -> str:
        """`summary()` as LaTeX, with booktabs rules."""
        return self.summary().to_latex()

    def to_markdown(self) -> str:
        """`summary()` as Markdown."""
        return self.summary().to_markdown()
