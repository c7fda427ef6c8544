"""The alternatives that a model file offers to `grid` and `forecast`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jaxleslie._demography.schedule import Table
from jaxleslie._parameters.tree import digest


@dataclass(frozen=True, eq=False)
class Candidates:
    """Life tables and forecast scenarios by name, and the default grid.

    Compared by content, as a static field must be.
    """

    life_tables: dict[str, Table] = field(default_factory=dict)
    searched_tables: tuple[str, ...] = ()
    breakpoints: Any = None
    scenarios: dict[str, Any] = field(default_factory=dict)

    def futures(self) -> dict[str, Any]:
        """The scenarios of a default forecast."""
        return {"status quo": {}} | self.scenarios

    @cached_property
    def _key(self) -> str:
        return repr((digest((self.life_tables, self.scenarios)), self.searched_tables, self.breakpoints))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Candidates) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Candidates({', '.join(self.life_tables)})"
