"""Warnings as values: text for people, with a code for programs."""

from collections.abc import Iterable
from typing import Any, Self


class Caveat(str):
    """A reason to doubt a result. It is the warning's text, and can be used wherever a string can.

    `code` names the kind of doubt and never changes, though the wording may. `message` says what was found,
    and `remedy` what to do about it. The text is the two together, or the message alone if `brief`.
    """

    code: str
    message: str
    remedy: str
    brief: bool

    def __new__(cls, code: str, message: str, remedy: str, brief: bool = False) -> Self:
        caveat = super().__new__(cls, message if brief else f"{message} {remedy}")
        caveat.code, caveat.message, caveat.remedy, caveat.brief = code, message, remedy, brief
        return caveat

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, self.message, self.remedy, self.brief


def reworded(caveat: Caveat, message: str) -> Caveat:
    return Caveat(caveat.code, message, caveat.remedy, caveat.brief)


def code_of(warning: str) -> str:
    """Plain text, which a user may have added to a result, has the code "other"."""
    return getattr(warning, "code", "other")


def having(warnings: Iterable[Caveat], *codes: str) -> list[Caveat]:
    return [own for own in warnings if code_of(own) in codes]


def without(warnings: Iterable[Caveat], *codes: str) -> list[Caveat]:
    return [own for own in warnings if code_of(own) not in codes]
