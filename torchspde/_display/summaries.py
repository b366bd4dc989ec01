"""Short descriptions of results, for reprs."""

import html
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor


def span(times: np.ndarray | Tensor) -> str:
    """The saved times in words."""
    if len(times) == 1:
        return f"t = {float(times[0]):g}"
    return f"{len(times)} times from {float(times[0]):g} to {float(times[-1]):g}"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """The rows in columns, with names on the left and numbers on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *numbers in rows:
        cells = [text.rjust(width) for text, width in zip(numbers, widths[1:], strict=True)]
        lines.append("  ".join([name.ljust(widths[0]), *cells]))
    return "\n".join(lines)


def _html_row(cells: Sequence[object], tag: str) -> str:
    texts = (html.escape(str(cell)) for cell in cells)
    row = "".join(f'<{tag} style="text-align:left">{text}</{tag}>' for text in texts)
    return f"<tr>{row}</tr>"


def html_table(title: str, rows: Iterable[Sequence[object]], columns: Sequence[str] = ()) -> str:
    """A table under a title, in which all text is escaped."""
    head = f"<thead>{_html_row(columns, 'th')}</thead>" if columns else ""
    body = "".join(_html_row(row, "td") for row in rows)
    return f"<p><b>{html.escape(title)}</b></p><table>{head}<tbody>{body}</tbody></table>"
