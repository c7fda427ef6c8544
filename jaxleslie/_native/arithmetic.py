"""Operations on single elements, and sums over many. Each has the name that JAX gives it, and the same meaning."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxleslie._native.arrays import Array, Place, Writer, each_place, store, stored
from jaxleslie._native.code import Code, Index, Value, literal
from jaxleslie._native.graph import Operation, Unsupported

ZERO, ONE = literal(0), literal(1)
FROM_C = ("atan2", "cos", "erf", "erfc", "exp", "expm1", "lgamma", "log", "log1p", "pow", "sin", "tan", "tanh")
"""These are the C library's, called for each lane."""


def mask_of(code: Code, truth: Value) -> Value:
    return truth.mask or code.value("fcmp une {N} {}, zeroinitializer", truth)


def choose(code: Code, truth: Value, yes: Value, no: Value) -> Value:
    return code.value("select {M} {}, {N} {}, {N} {}", mask_of(code, truth), yes, no)


def _truth(code: Code, mask: Value) -> Value:
    return replace(code.value("select {M} {}, {N} {}, {N} {}", mask, ONE, ZERO), mask=mask)


def compare(relation: str, code: Code, a: Value, b: Value) -> Value:
    return _truth(code, code.value(f"fcmp {relation} {{N}} {{}}, {{}}", a, b))


def _logic(instruction: str, code: Code, a: Value, b: Value) -> Value:
    return _truth(code, code.value(f"{instruction} {{M}} {{}}, {{}}", mask_of(code, a), mask_of(code, b)))


def _plain(instruction: str, code: Code, a: Value, b: Value) -> Value:
    """`contract` lets a product and a sum be rounded once, as XLA does. Nothing else may be rearranged."""
    return code.value(f"{instruction} contract {{N}} {{}}, {{}}", a, b)


def _built_in(name: str, code: Code, x: Value) -> Value:
    return code.value(f"call {{N}} @llvm.{name}.v{{L}}f64({{N}} {{}})", x)


def _from_c(name: str, code: Code, *operands: Value) -> Value:
    """A call to a function that hands each lane's operands to the C library's in turn."""

    def listed(form: str) -> str:
        return ", ".join(form.replace("#", str(i)) for i in range(len(operands)))

    number, result = code.types["N"], "poison"
    lines = [f"declare double @{name}({listed('double')})"]
    lines += [f"define private {number} @each_{name}({listed(f'{number} %x#')}) nounwind {{"]
    for lane in range(code.lanes):
        lines += [f"%x{i}.{lane} = extractelement {number} %x{i}, i64 {lane}" for i in range(len(operands))]
        lines += [f"%y{lane} = call double @{name}({listed(f'double %x#.{lane}')})"]
        lines += [f"%z{lane} = insertelement {number} {result}, double %y{lane}, i64 {lane}"]
        result = f"%z{lane}"
    code.outside[name] = "\n".join([*lines, f"ret {number} {result}", "}"])
    return code.value(f"call {{N}} @each_{name}({listed('{N} {}')})", *operands)


def _extreme(relation: str, code: Code, a: Value, b: Value) -> Value:
    """NaN if either is."""
    return choose(code, _logic("or", code, compare(relation, code, a, b), compare("uno", code, a, a)), a, b)


def _sign(code: Code, x: Value) -> Value:
    return choose(code, compare("ogt", code, x, ZERO), ONE, choose(code, compare("olt", code, x, ZERO), literal(-1), x))


def _select(code: Code, which: Value, *cases: Value) -> Value:
    chosen = choose(code, which, cases[min(1, len(cases) - 1)], cases[0])
    for number, case in enumerate(cases[2:], 2):
        chosen = choose(code, compare("oeq", code, which, literal(number)), case, chosen)
    return chosen


def _digamma(code: Code, x: Value) -> Value:
    """Reflected if x < 1/2, carried up by 10 with psi(z) = psi(z + 1) - 1/z, and then the asymptotic series."""
    reflected = compare("olt", code, x, literal(0.5))
    z, total = choose(code, reflected, subtract(code, ONE, x), x), ZERO
    for _ in range(10):
        z, total = add(code, z, ONE), subtract(code, total, divide(code, ONE, z))
    square, series = _power(-2, code, z), ZERO
    for coefficient in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = multiply(code, square, add(code, series, literal(coefficient)))
    tail = subtract(code, _from_c("log", code, z), add(code, divide(code, literal(0.5), z), series))
    angle = multiply(code, literal(math.pi), subtract(code, x, _built_in("round", code, x)))
    pole = choose(code, angle, divide(code, literal(math.pi), _from_c("tan", code, angle)), literal(math.nan))
    return subtract(code, add(code, total, tail), choose(code, reflected, pole, ZERO))


def _power(exponent: int, code: Code, x: Value) -> Value:
    if exponent < 0:
        return divide(code, ONE, _power(-exponent, code, x))
    if exponent < 2:
        return x if exponent else ONE
    half = _power(exponent // 2, code, multiply(code, x, x))
    return multiply(code, half, x) if exponent % 2 else half


add, subtract, multiply, divide = (partial(_plain, own) for own in ("fadd", "fsub", "fmul", "fdiv"))
larger, smaller = partial(_extreme, "ogt"), partial(_extreme, "olt")
_RELATIONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}
FORMULAS: dict[str, Callable[..., Value]] = {
    **{name: partial(compare, relation) for name, relation in _RELATIONS.items()},
    **{name: partial(_logic, name) for name in ("and", "or", "xor")},
    **{name: partial(_built_in, name) for name in ("ceil", "floor", "sqrt")},
    **{name: partial(_from_c, name) for name in FROM_C},
    "abs": partial(_built_in, "fabs"),
    "add": add,
    "add_any": add,
    "clamp": lambda code, low, x, high: smaller(code, larger(code, x, low), high),
    "digamma": _digamma,
    "div": divide,
    "is_finite": lambda code, x: compare("olt", code, _built_in("fabs", code, x), literal(math.inf)),
    "logistic": lambda code, x: divide(code, ONE, add(code, ONE, _from_c("exp", code, subtract(code, ZERO, x)))),
    "max": larger,
    "min": smaller,
    "mul": multiply,
    "neg": lambda code, x: code.value("fneg {N} {}", x),
    "not": lambda code, x: _logic("xor", code, x, ONE),
    "one_minus_square": lambda code, x: multiply(code, add(code, ONE, x), subtract(code, ONE, x)),
    "rem": partial(_plain, "frem"),
    "rsqrt": lambda code, x: divide(code, ONE, _built_in("sqrt", code, x)),
    "select_n": _select,
    "sign": _sign,
    "square": partial(_power, 2),
    "sub": subtract,
}
# Each reduction's operation, and what it makes of no elements.
REDUCTIONS = {
    "reduce_sum": ("add", 0),
    "reduce_prod": ("mul", 1),
    "reduce_max": ("max", -math.inf),
    "reduce_min": ("min", math.inf),
    "reduce_and": ("and", 1),
    "reduce_or": ("or", 0),
}
STRANDS, LONG = 4, 16
"""A sum of `LONG` terms or more runs in so many strands, since each addition must wait for the one before."""


def _formula(operation: Operation) -> Callable[..., Value]:
    name, given, wanted = operation.name, operation.inputs[-1].kind, operation.outputs[0].kind
    if name == "integer_pow":
        return partial(_power, operation.settings["y"])
    if name == "convert_element_type":
        if wanted == "b":
            return lambda code, x: compare("une", code, x, ZERO)
        return partial(_built_in, "trunc") if (given, wanted) == ("f", "i") else lambda code, x: x
    if wanted == "i" and name.removeprefix("reduce_") in ("and", "or", "xor", "not"):
        raise Unsupported(f"{name} of whole numbers")
    if wanted == "i" and name == "div":
        return lambda code, a, b: _built_in("trunc", code, divide(code, a, b))
    return FORMULAS[REDUCTIONS[name][0] if name in REDUCTIONS else name]


def spread(code: Code, array: Array, shape: tuple[int, ...], axes: Sequence[int]) -> Array:
    """The array broadcast to `shape`, among whose axes its own are `axes`."""
    array = stored(code, array) if array.size < math.prod(shape) else array
    return array.view(shape, lambda place: (place[i] * (size > 1) for i, size in zip(axes, array.shape, strict=True)))


def elementwise(code: Code, operation: Operation, *inputs: Array) -> Array:
    shape, formula = operation.outputs[0].shape, _formula(operation)
    each = [own if own.shape == shape else spread(code, own, shape, range(len(own.shape))) for own in inputs]
    return Array(shape, lambda place: formula(code, *(own.read(place) for own in each)), 1 + sum(x.cost for x in each))


def _folded(
    code: Code, spans: Sequence[range], term: Callable[[Place], Value], join: Callable[..., Value], empty: Value
) -> Value:
    """The terms at every place within `spans`, joined."""
    if not spans:
        return term(())
    span, strands = spans[0], STRANDS if len(spans[0]) >= LONG and len(spans) == 1 else 1

    def at(index: Index) -> Value:
        return _folded(code, spans[1:], lambda rest: term((index, *rest)), join, empty)

    def turn(index: Index, *totals: Value) -> list[Value]:
        return [join(code, total, at(index * strands + (span.start + i))) for i, total in enumerate(totals)]

    totals = code.loop(len(span) // strands, turn, [empty] * strands)
    return reduce(partial(join, code), [*totals, *(at(Index(i)) for i in span[len(span) // strands * strands :])])


def _merged(rank: int, *parts: tuple[Sequence[int], Place]) -> Place:
    """One place, from the indices that each part has for some of its axes."""
    found = {axis: index for axes, place in parts for axis, index in zip(axes, place, strict=False)}
    return tuple(found[axis] for axis in range(rank))


def reduction(code: Code, operation: Operation, array: Array, *, axes: Sequence[int]) -> Array:
    rank, join, empty = len(array.shape), _formula(operation), literal(REDUCTIONS[operation.name][1])
    kept, spans = [axis for axis in range(rank) if axis not in axes], [range(array.shape[axis]) for axis in axes]

    def read(place: Place) -> Value:
        return _folded(code, spans, lambda inner: array.read(_merged(rank, (kept, place), (axes, inner))), join, empty)

    return Array(operation.outputs[0].shape, read, math.inf)


def cumulation(code: Code, operation: Operation, array: Array, *, axis: int, reverse: bool) -> Writer:
    """Running sums or products."""
    (join, empty), length = ((add, ZERO) if operation.name == "cumsum" else (multiply, ONE)), array.shape[axis]

    def along(target: Array, others: Place) -> None:
        def turn(index: Index, total: Value) -> list[Value]:
            place = (*others[:axis], index * -1 + (length - 1) if reverse else index, *others[axis:])
            store(code, target, place, total := join(code, total, array.read(place)))
            return [total]

        code.loop(length, turn, [empty])

    return lambda target: each_place(code, array.shape[:axis] + array.shape[axis + 1 :], partial(along, target))


def dot(code: Code, operation: Operation, left: Array, right: Array, *, dimension_numbers: Any) -> Array:
    """The result's axes are those that both sides share, then the left's own, then the right's."""
    (summed, shared), shape = dimension_numbers, operation.outputs[0].shape
    if operation.outputs[0].kind == "b":
        raise Unsupported("a product of truths")
    spans, sides, first = [range(left.shape[axis]) for axis in summed[0]], [], len(shared[0])
    for array, over, along in zip((left, right), summed, shared, strict=True):
        own = [axis for axis in range(len(array.shape)) if axis not in (*over, *along)]
        if array.known is not None and len(over) == 1 and array.known.any():  # a group's mask is mostly zeros
            used = np.nonzero(array.known)[over[0]]
            spans = [range(max(spans[0].start, used.min()), min(spans[0].stop, used.max() + 1))]
        reread = math.prod(array.shape[axis] for axis in (*along, *own)) < math.prod(shape)
        sides.append((stored(code, array) if reread else array, over, along, own, first))
        first += len(own)

    def term(place: Place, inner: Place) -> Value:
        factors = (
            array.read(_merged(len(array.shape), (over, inner), (along, place), (own, place[first:])))
            for array, over, along, own, first in sides
        )
        return multiply(code, *factors)

    return Array(shape, lambda place: _folded(code, spans, partial(term, place), add, ZERO), math.inf)


RULES: dict[str, Callable[..., Any]] = {"dot_general": dot, "cumsum": cumulation, "cumprod": cumulation}
RULES |= dict.fromkeys([*FORMULAS, "integer_pow", "convert_element_type"], elementwise)
RULES |= dict.fromkeys(REDUCTIONS, reduction)
