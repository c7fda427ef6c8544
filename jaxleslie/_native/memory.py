"""Laying out working memory, so that an array takes the place of those that are no longer needed."""

from dataclasses import dataclass


@dataclass(eq=False)
class Space:
    """Room for `size` numbers, made in the scope numbered `depth`, and in use from the time `first` to `last`."""

    size: int
    depth: int
    first: int
    last: int
    offset: int = 0


def lay_out(spaces: list[Space]) -> int:
    """Give each space, in the order made, the lowest offset that is free while it is in use. Gives the total."""
    in_use: list[Space] = []
    for space in spaces:
        in_use, space.offset = sorted((own for own in in_use if own.last >= space.first), key=lambda own: own.offset), 0
        for other in in_use:
            if space.offset + space.size <= other.offset:
                break
            space.offset = max(space.offset, other.offset + other.size)
        in_use.append(space)
    return max((own.offset + own.size for own in spaces), default=0)
