"""Tables that serve the terminal and the HTML reports alike."""

from collections.abc import Sequence
from typing import NamedTuple


class Table(NamedTuple):
    """The first `labels` columns are text, and the rest numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def text(self) -> str:
        """In aligned columns."""
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = (
            "  ".join(
                cell.ljust(width) if i < self.labels else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )
        return "\n".join([self.title, *aligned] if self.title else aligned)


def number(value: float | None, digits: int = 0) -> str:
    """With thousands separated; a dash for None."""
    return "-" if value is None else f"{value:,.{digits}f}"


def percent(part: float | None, whole: float = 1.0) -> str:
    """Only the whole is 100.00."""
    if part is None or not whole:
        return "-"
    return f"{min(100 * part / whole, 99.99 if part < whole else 100):.2f}"


def moment(fields: dict[str, object]) -> str:
    """The time keys of a payload as text."""
    if isinstance(text := fields["gps_time"], str):
        return text.replace("T", " ").removesuffix(".000")
    return f"week second {fields['gps_seconds']}".removesuffix(".0")
