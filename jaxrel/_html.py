"""How results show in a notebook. All text is escaped here, and nowhere else."""

import html
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    ending = "".join(f"<p>{_escaped(note)}</p>" for note in notes)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{ending}"


def _escaped(text: str) -> str:
    # A notebook reads what stands between two dollar signs as a formula, unless a tag parts them.
    return html.escape(text).replace("$", "<span>$</span>")
