"""Results as tables and sentences, for terminals and notebooks alike."""

import html
import io
import math
from dataclasses import dataclass
from typing import Any

from symslds.support.text import printable


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are text, and the others numbers."""

    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1


@dataclass(frozen=True)
class Verbatim:
    """Lines that must not be wrapped, such as formulas."""

    lines: list[str]


Report = list[Table | Verbatim | str]


def figure(value: float, stderr: float | None = None) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if not stderr or not 1e-12 * abs(value) < stderr < math.inf:
        return f"{value:.5g}"
    places = 1 - math.floor(math.log10(stderr))
    if -4 <= places <= 7:
        return f"{value:.{max(places, 0)}f} ± {stderr:.{max(places, 0)}f}"
    return f"{value:.4g} ± {stderr:.2g}"


def show(report: Report, file: Any = None) -> None:
    """Print to `file` (default: standard output). No text is read as markup."""
    from rich import box, table
    from rich.console import Console
    from rich.text import Text

    # A notebook's kernel sets FORCE_COLOR, which would put escape codes in text bound for a string.
    terminal = None if file is None else False
    plain: dict[str, Any] = dict.fromkeys(("markup", "highlight", "emoji", "force_jupyter"), False)
    console = Console(file=file, force_terminal=terminal, **plain)
    if not console.is_terminal:
        console.width = 100
    for index, part in enumerate(report):
        if index and not (isinstance(part, str) and isinstance(report[index - 1], str)):
            console.print()
        if isinstance(part, str):
            lines = Text(printable(part)).wrap(console, console.width)
            console.print("\n".join(line.plain.rstrip() for line in lines))
        elif isinstance(part, Verbatim):
            console.file.write("".join(printable(line) + "\n" for line in part.lines))
        else:
            console.print(Text(printable(part.title), style="bold"))
            for columns in _pieces(part, console.width):
                grid = table.Table(
                    box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
                )
                for column in columns:
                    justify: Any = "left" if column < part.labels else "right"
                    grid.add_column(
                        Text(printable(part.header[column])),
                        justify=justify,
                        overflow="fold",
                        no_wrap=column >= part.labels,
                    )
                for row in part.rows:
                    grid.add_row(*(Text(printable(row[column])) for column in columns))
                console.print(grid)


def _pieces(table: Table, width: int) -> list[list[int]]:
    """The columns in groups that fit, each with the row's name, so that no number is wrapped."""
    widths = [2 + max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    pieces = [list(range(min(table.labels + 1, len(widths))))]
    for column in range(table.labels + 1, len(widths)):
        if sum(widths[c] for c in (*pieces[-1], column)) - 2 > width:
            pieces.append([0])
        pieces[-1].append(column)
    return pieces


class Displayed:
    """A result that prints as its report, and shows as HTML in a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        text = io.StringIO()
        show(self._report(), text)
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _repr_html_(self) -> str | None:
        return "\n".join(map(_html, self._report()))


def _html(part: Table | Verbatim | str) -> str:
    def tagged(tag: str, *texts: str) -> str:
        # The span stops MathJax from reading dollars in a name as mathematics.
        safe = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
        return "".join(f"<{tag}>{text}</{tag}>" for text in safe)

    if isinstance(part, str):
        return tagged("p", part)
    if isinstance(part, Verbatim):
        return tagged("pre", "\n".join(part.lines))
    rows = [tagged("th", *part.header), *(tagged("td", *row) for row in part.rows)]
    return f"<table>{tagged('caption', part.title)}{''.join(f'<tr>{r}</tr>' for r in rows)}</table>"
