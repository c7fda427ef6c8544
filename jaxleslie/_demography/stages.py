"""A life cycle of stages, in which animals may stay, skip ahead or go back."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxleslie._demography.life_table import check_size
from jaxleslie._demography.roots import Scalar
from jaxleslie._demography.schedule import Form, Schedule, Table
from jaxleslie._errors import InputError
from jaxleslie._parameters.parameter import bounded, parameters_in, value_of
from jaxleslie._parameters.tree import as_floats, is_traced, static

Square = Float[Any, "stage stage"]


class StageSchedule(Schedule):
    """A schedule whose "ages" are stages. `survival` and `fecundity` are the two matrices' column sums, so that
    effects act on them as on ages. `moves` and `recruits` say where a stage's survivors and young end up."""

    moves: Square = None
    recruits: Square = None
    classes: tuple[str, ...] = static(default=())

    @property
    def form(self) -> Form:
        return super().form._replace(classes=self.classes)

    def fertility(self) -> Square:
        return self.recruits * self.fecundity[None]

    def leslie(self) -> Square:
        return self.moves * self.survival + self.fertility()

    def _stable(self) -> Float[Array, " stage"]:
        """By squaring: the identity is added so that a cycling life history settles too. Any derivative works."""
        power = self.leslie() + jnp.eye(len(self.moves))
        power = lax.scan(lambda own, _: (own @ own / (own @ own).sum(), None), power, length=30)[0]
        return power.sum(axis=1)

    def per_newborn(self, growth: Any) -> Float[Array, "1 stage"]:
        return self._stable()[None]

    def growth(self) -> Scalar:
        return jnp.sum(self.leslie() @ self._stable())


def _matrix(given: Any, what: str, stages: tuple[str, ...], upper: float) -> Any:
    """An array, or rows of numbers and parameters. Those are named like `transitions[juvenile>adult]`."""
    rows = given if parameters_in(given) else as_floats(given, what)
    if np.ndim(rows) < 1 or len(rows) != len(stages) or any(np.shape(row)[:1] != (len(stages),) for row in rows):
        raise InputError(f"`{what}` needs a row and a column for each of the {len(stages)} stages.")
    start = min(upper / len(stages), 0.5)
    return tuple(
        tuple(
            bounded(entry, f"{what}[{origin}>{to}]", start, 0, upper) for origin, entry in zip(stages, row, strict=True)
        )
        for to, row in zip(stages, rows, strict=True)
    )


class StageTable(Table):
    """Two matrices from one census to the next; columns are from, and rows are to. Entries may be `Parameter`s.

    - `transitions`: the chance of surviving and being in that stage. A column's sum is that stage's survival.
    - `fertility`: the young in that stage, for each animal. A column's sum is that stage's fecundity.

    Other parts choose animals by a name in `stages` (`stage="adult"`), or by places in it from 0 (`ages="1+"`).
    """

    transitions: Any
    fertility: Any
    _: KW_ONLY
    stages: Any = static(default=None)
    name: str = static(default="")

    def __post_init__(self) -> None:
        if not hasattr(self.transitions, "__len__") or isinstance(self.stages, str):
            raise InputError("`transitions` must be a square matrix, and `stages` a list of names.")
        self.stages = tuple(map(str, range(len(self.transitions)) if self.stages is None else self.stages))
        check_size(len(self.stages))
        if len(set(self.stages)) < len(self.stages):
            raise InputError(f"Every stage needs a name of its own, but they are {', '.join(self.stages)}.")
        self.transitions = _matrix(self.transitions, "transitions", self.stages, 1)
        self.fertility = _matrix(self.fertility, "fertility", self.stages, np.inf)
        for stage, column in zip(self.stages, zip(*self.transitions, strict=True), strict=True):
            if not is_traced(column) and (total := sum(map(value_of, column))) > 1 + 1e-9:
                raise InputError(
                    f"The transitions out of {stage} add to {total:g}, but they are chances of surviving. "
                    "Columns are from and rows are to; births belong in `fertility`."
                )

    @property
    def form(self) -> Form:
        return Form(len(self.stages), "stages", True, False, False, False, self.stages)

    def build(self) -> Schedule:
        def parted(rows: Any, usual: Any) -> tuple[Array, Array]:
            # A column of zeros keeps a direction, so that an effect can raise it.
            matrix = jnp.array(rows, float)
            total = matrix.sum(axis=0, keepdims=True)
            return total, jnp.where(total > 0, matrix / jnp.where(total > 0, total, 1), usual)

        same = np.eye(len(self.stages))
        (survival, moves), (fecundity, recruits) = parted(self.transitions, same), parted(self.fertility, same[:, :1])
        return StageSchedule(
            survival, fecundity[0], None, None, jnp.array(0.5), "stages", True, "", moves, recruits, self.stages
        )
