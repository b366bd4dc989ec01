"""Short descriptions of results, for reprs."""

import html
from collections.abc import Iterable, Sequence
from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def span(times: Any) -> str:
    if len(times) == 1:
        return f"t = {float(times[0]):g}"
    return f"{len(times)} times from {float(times[0]):g} to {float(times[-1]):g}"


def html_table(title: str, rows: Iterable[Sequence[Any]], columns: Sequence[str] = ()) -> str:
    """All text is escaped."""

    def line(cells: Sequence[Any], tag: str) -> str:
        texts = (html.escape(str(cell)) for cell in cells)
        return (
            "<tr>" + "".join(f'<{tag} style="text-align:left">{t}</{tag}>' for t in texts) + "</tr>"
        )

    head = f"<thead>{line(columns, 'th')}</thead>" if columns else ""
    body = "".join(line(row, "td") for row in rows)
    return f"<p><b>{html.escape(title)}</b></p><table>{head}<tbody>{body}</tbody></table>"
