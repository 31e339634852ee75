"""How results show in a notebook and a terminal. All text is escaped here, and nowhere else."""

import html
from collections.abc import Iterable, Sequence

# A title, and rows of which the first is the header; or None for a result that is traced.
Printed = tuple[str, list[tuple[str, ...]]] | None


def table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    ending = "".join(f"<p>{_escaped(note)}</p>" for note in notes)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{ending}"


def as_text(printed: Printed, name: str) -> str:
    """A title over aligned rows."""
    if printed is None:
        return f"{name}(...)"
    title, rows = printed
    first, width = max(len(row[0]) for row in rows), max(len(c) for row in rows for c in row[1:])
    lines = (row[0].ljust(first) + "".join(c.rjust(width + 2) for c in row[1:]) for row in rows)
    return "\n".join([title, *map(str.rstrip, lines)])


def _escaped(text: str) -> str:
    # A notebook reads what stands between two dollar signs as a formula, unless a tag parts them.
    return html.escape(text).replace("$", "<span>$</span>")
