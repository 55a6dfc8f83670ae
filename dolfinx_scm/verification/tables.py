"""Tables of text, laid out for a terminal or for LaTeX."""

import re
from dataclasses import dataclass

_NUMBER = re.compile(r"(-?[\d.]+)(?:e([-+]\d+))?")


@dataclass(frozen=True)
class TextTable:
    """A title, the heads of the columns, and rows of cells."""

    title: str
    heads: list[str]
    rows: list[list[str]]

    def as_text(self) -> str:
        """The table in columns of fixed width."""
        widths = [max(map(len, column)) for column in zip(self.heads, *self.rows, strict=True)]
        rule = ["-" * width for width in widths]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in (self.heads, rule, *self.rows)]
        return "\n".join([self.title, *lines])

    def as_latex(self, remarks: str) -> str:
        """A `table` environment that needs no package. The remarks follow the title."""
        heads, *rows = (
            " & ".join(map(_latex_cell, row)) + r" \\" for row in (self.heads, *self.rows)
        )
        lines = [
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{_escaped(f'{self.title}. {remarks}')}}}",
            rf"\begin{{tabular}}{{{'r' * len(self.heads)}}}",
            r"\hline",
            heads,
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines)


def _latex_cell(cell: str) -> str:
    number = _NUMBER.fullmatch(cell)
    if number and number[2]:
        return rf"${number[1]} \cdot 10^{{{int(number[2])}}}$"
    if number:
        return f"${cell}$"
    parameter = re.fullmatch(r"mu\[(\d+)\]", cell)
    if parameter:
        return rf"$\mu_{{{parameter[1]}}}$"
    return r"$\infty$" if cell == "inf" else _escaped(cell)


def _escaped(text: str) -> str:
    return re.sub(r"([_%&#$])", r"\\\1", text)
