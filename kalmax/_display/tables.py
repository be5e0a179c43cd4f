"""Reports, written once as paragraphs and tables, and shown as plain text or in a notebook."""

import abc
from collections.abc import Sequence
from html import escape
from typing import NamedTuple


class Table(NamedTuple):
    """Aligned columns: the first to the left, and the rest to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(cells: Sequence[str]) -> str:
            rest = map(str.rjust, cells[1:], widths[1:])
            return "  ".join([cells[0].ljust(widths[0]), *rest]).rstrip()

        return "\n".join(map(line, [self.header, *self.rows]))

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align: left">{escape(cells[0])}</th>{rest}</tr>'

        body = "".join(line(row, "td") for row in self.rows)
        return f"<table><thead>{line(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


class Report(abc.ABC):
    """A mixin that gives `__str__`, and a notebook's `_repr_html_`, from `_parts`. List it first."""

    @abc.abstractmethod
    def _parts(self) -> Sequence[str | Table] | None:
        """Paragraphs and tables, with "" for a blank line. None, as for a batch, shows the repr."""

    def __str__(self) -> str:
        parts = self._parts()
        return repr(self) if parts is None else "\n".join(map(str, parts))

    def _repr_html_(self) -> str:
        if (parts := self._parts()) is None:
            return f"<pre>{escape(repr(self))}</pre>"
        blocks = (p.html() if isinstance(p, Table) else f"<p>{escape(p)}</p>" for p in parts if p)
        return "\n".join(blocks)
