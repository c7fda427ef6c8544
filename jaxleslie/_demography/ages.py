"""Spans of ages, as users write them."""

import re
from typing import Any

from jaxleslie._errors import InputError

AgeRange = tuple[int, int | None]


def age_range(ages: Any) -> AgeRange | None:
    """Read 3, (1, 3), (4, None), range(1, 4), "1-3" or "4+" as inclusive limits. None means all ages."""
    if ages is None:
        return None
    limits = ages
    if isinstance(ages, str) and (found := re.fullmatch(r"\s*(\d+)\s*(\+|-\s*(\d+))?\s*", ages)):
        limits = int(found[1]), None if found[2] == "+" else int(found[3] or found[1])
    elif isinstance(ages, range) and ages.step == 1:
        limits = ages.start, ages.stop - 1
    elif hasattr(ages, "__index__"):
        limits = ages, ages
    if isinstance(limits, tuple | list) and len(limits) == 2:
        first, last = limits
        whole = hasattr(first, "__index__") and (last is None or hasattr(last, "__index__"))
        if whole and first >= 0 and (last is None or last >= first):
            return int(first), None if last is None else int(last)
    raise InputError(f'Cannot read the ages {ages!r}. Write one age (3), a span ("1-3") or an open span ("4+").')
