"""The answer in a few plain sentences."""

from collections.abc import Sequence

import numpy as np

from jaxleslie._changes.calendar import Calendar
from jaxleslie._changes.doubts import table_errors
from jaxleslie._changes.findings import Kept, middle
from jaxleslie._model.model import Model
from jaxleslie._text import Columns

UNLIKELY, LIKELY, SURE = 0.25, 0.75, 0.95


def _chance(probability: float) -> str:
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _percent(share: float) -> str:
    return f"{abs(share):.1%}" if abs(share) < 0.0295 else f"{abs(share):.0%}"


def _side(change: float) -> str:
    return "lower" if change < 0 else "higher"


def _limits(lower: float, upper: float) -> str:
    return "95% limits " + " to ".join("-+"[int(x > 0)] + _percent(x) if x else "0%" for x in (lower, upper))


def _listed(items: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else "".join(items)


def _dates(kept: Kept, calendar: Calendar) -> list[int]:
    """The years about which changes cluster: given any change, one is more likely than not within two years."""
    stepping, found = kept.stepping[kept.changed].any(axis=1), []
    while stepping.any():
        near = [stepping[:, max(i - 2, 0) : i + 3].any(axis=1).mean() for i in range(stepping.shape[1])]
        peak = int(np.where(np.array(near) > 0.5, stepping.mean(axis=0), -1).argmax())
        if near[peak] <= 0.5 or not stepping[:, peak].any():
            break
        found.append(calendar.dates[peak])
        stepping[:, max(peak - 2, 0) : peak + 3] = False
    return sorted(found)


def _verdict(kept: Kept, calendar: Calendar) -> str:
    probability = kept.changed.mean()
    chance, span = _chance(probability), f"between {calendar.years[0]} and {calendar.years[-1]}"
    span = span if len(calendar.years) > 1 else f"in {calendar.years[0]}"
    if probability < UNLIKELY:
        return f"The counts show no lasting change in the rates {span} (probability of one: {chance})."
    if probability < LIKELY:
        return f"The counts cannot settle whether the rates changed for good {span} (probability {chance})."
    dates = _listed([str(year) for year in _dates(kept, calendar)])
    when = f"most likely around {dates}" if dates else f"at an unclear date {span}"
    how = "almost certainly" if probability >= SURE else "probably"
    return f"There was {how} a lasting change in the rates (probability {chance}), {when}."


def _on_the_way(kept: Kept, calendar: Calendar, effect: str) -> str:
    """A clear swing in a rate that has since been largely undone, which its overall change would hide."""
    ratios = kept.ratios(next(i for i, walk in enumerate(kept.unknowns[0].walks) if effect in walk.effects))
    lower, median, upper = np.quantile(ratios / ratios[:, :1] - 1, [0.025, 0.5, 0.975], axis=0)
    peak = int(np.abs(median).argmax())
    if lower[peak] * upper[peak] <= 0 or median[-1] / median[peak] > 0.5:
        return ""
    return f", after being {_percent(median[peak])} {_side(median[peak])} in {calendar.dates[peak]}"


def _sizes(kept: Kept, calendar: Calendar, effects: Columns) -> list[str]:
    moved, unclear = [], []
    for name, probability, change, lower, upper in zip(*list(effects.values())[:5], strict=True):
        if probability >= LIKELY:
            size = f"{_percent(change)} {_side(change)}" if change else "no different"
            moved.append(f"{name} is {size} ({_limits(lower, upper)}{_on_the_way(kept, calendar, name)})")
        else:
            unclear.append(f"{name} ({_chance(probability)})")
    if not moved:
        return []
    rest = f"; a change is not established in {_listed(unclear, 'or')}" * bool(unclear)
    return [f"Compared with the first year, {_listed(moved)}{rest}."]


def _growth(model: Model, now: dict[str, np.ndarray]) -> str:
    parts = []
    for name, draws in now.items():
        lower, median, upper = np.quantile(draws - 1, [0.025, 0.5, 0.975])
        where, verb = name.removeprefix("growth_rate"), "shrink" if median < 0 else "grow"
        parts.append(f"{verb} by {_percent(median)} a year{where} ({_limits(lower, upper)})")
    left_out = {
        "crowding": model.density,
        "removals": any(effect.rate == "removals" for effect in model.effects),
        "immigration": any(effect.rate in ("immigrants", "immigration") for effect in model.effects),
        "movement": model.movement,
    }
    before = _listed([name for name, present in left_out.items() if present])
    return f"At today's rates the population would {_listed(parts)}{f', leaving out {before}' * bool(before)}."


def summary(
    model: Model,
    kept: Kept,
    calendar: Calendar,
    now: dict[str, np.ndarray],
    tables: dict[str, Columns],
    separable: bool,
    sound: bool,
) -> str:
    effects, probability = tables["effects"], kept.changed.mean()
    sentences = [] if sound else ["Do not rely on these figures until the warnings are dealt with."]
    sentences += [_verdict(kept, calendar), *_sizes(kept, calendar, effects)]
    if probability < LIKELY:
        falls = [
            f"{_percent(fall)} in {name}" if fall < 0.9 else f"any size in {name}"
            for name, fall in zip(effects["effect"], effects["detectable"], strict=True)
        ]
        year = calendar.years[middle(calendar)]
        sentences.append(f"A fall in {year} of up to {_listed(falls, 'or')} could have been missed.")
    if not separable:
        sentences.append(f"These counts cannot tell {_listed(effects['effect'])} apart.")
    if now:
        sentences.append(_growth(model, now))
    if noise := [
        f"{_percent(sd)} in {name}" for name, sd in zip(effects["effect"], effects["noise"], strict=True) if sd
    ]:
        sentences.append(f"This allows for chance swings from year to year, of about {_listed(noise)}.")
    else:
        sentences.append("This assumes that rates do not vary by chance from year to year.")
    if table_errors(tables["estimates"]):
        sentences.append("The life table does not fit even the first years, which is not counted as a change.")
    return " ".join(sentences)
