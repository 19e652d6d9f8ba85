"""Tables that read well in a terminal and render as Markdown."""

import re
from collections.abc import Iterable, Sequence

_MARKUP = re.compile(r"([\\|<\[`*])")


def as_text(cell: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in cell)
    return _MARKUP.sub(r"\\\1", printable)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """The lines of a table with its columns lined up."""
    cells = [[as_text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells]
