"""The tally that a reader keeps of one table, from which its account is written."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from jaxleslie._account import DOUBT, LEFT_OUT, READ, Entry, listed
from jaxleslie._caveats import Caveat, reworded


def runs(numbers: Iterable[int]) -> str:
    """Whole numbers in brief, like "2-5, 9"."""
    spans: list[list[int]] = []
    for number in sorted(set(numbers)):
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    return listed(f"{first}-{last}" if first < last else first for first, last in spans)


@dataclass
class Ledger:
    """`used` holds (column, first row) for each stretch of cells that was read. What is not in it was left out.

    `across` is true once the table has been turned, so that its rows are the file's columns.
    """

    source: str
    across: bool = False
    entries: list[Entry] = field(default_factory=list)
    used: set[tuple[int, int]] = field(default_factory=set)

    @property
    def column(self) -> str:
        return "row" if self.across else "column"

    def rows(self, numbers: Sequence[int]) -> str:
        return f"{'column' if self.across else 'row'}{'s' * (len(numbers) > 1)} {runs(numbers)}"

    def read(self, text: str) -> None:
        self.entries.append((self.source, READ, text))

    def leave_out(self, what: str, why: str) -> None:
        self.entries.append((self.source, LEFT_OUT, f"{what}: {why}."))

    def leave_out_rows(self, numbers: Sequence[int], why: str) -> None:
        if numbers:
            self.leave_out(self.rows(numbers), why)

    def doubt(self, caveat: Caveat) -> None:
        self.entries.append((self.source, DOUBT, reworded(caveat, f"{self.source}: {caveat.message}")))
