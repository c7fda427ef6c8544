"""Observations beside their predictions."""

from typing import Any

import numpy as np

from jaxleslie._compile import quick_jit
from jaxleslie._estimation.fit_record import Optimum
from jaxleslie._estimation.objective import Objective
from jaxleslie._model import likelihood
from jaxleslie._parameters.tree import float64, to_numpy
from jaxleslie._text import Columns, columns_of
from jaxleslie._uncertainty.delta_method import latent_of


@quick_jit(0)
def _compare(objective: Objective, x: Any, z: Any, inputs: Any) -> dict[str, Any]:
    model, counts = objective.parts(x, inputs, z)
    return {name: own[:2] for name, own in likelihood.compared(model, counts, objective.filtered).items()}


@float64
def residuals(optimum: Optimum) -> Columns:
    task = optimum._task
    work, common, z = task.in_common(), task.common, latent_of(optimum)
    found = to_numpy(_compare(work.objective, task.start, common.padded(z) if common else z, work.inputs))
    found = {name: [part[common.surveys[name]] for part in own] if common else own for name, own in found.items()}
    named = any(any(part.labels(task.counts[part.name])) for part in task.model.observations)
    return columns_of(
        [
            {"series": part.name, "year": series.years[index[0]], "category": int(sum(index[1:]))}
            | {
                "observed": series.values[index],
                "predicted": found[part.name][0][index],
                "residual": found[part.name][1][index],
            }
            | ({"outcome": part.labels(series)[sum(index[1:])]} if named else {})
            for part in task.model.observations
            for series in [task.counts[part.name]]
            for index in map(tuple, np.argwhere(part.cells(series)))
        ]
    )
