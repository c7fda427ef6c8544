"""Compiling a function of one lane to machine code, and running that over many lanes."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np
from jaxtyping import Float

from jaxleslie._native import control
from jaxleslie._native.arithmetic import FROM_C
from jaxleslie._native.arrays import Array, Place, Shape, copied, each_place, flat, from_doubles, in_memory
from jaxleslie._native.code import LANES, Code, Index, Value
from jaxleslie._native.graph import Graph, Unsupported, Variable

MOST_MEMORY = 2**27
"""Bytes. Past this, one lane's own arrays are long enough for XLA to do well, in an eighth of the memory."""


@cache
def processor() -> tuple[str, str, str]:
    """The system, the processor and its features, for which alone the code is made."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> Any:
    system, name, features = processor()
    return llvm.Target.from_triple(system).create_target_machine(name, features, opt=2, jit=True)


def assembly(graph: Graph, batched: int) -> str:
    """A module whose function `run` takes working memory, the number of lanes, and the addresses of the result and of
    each argument. The result and the first `batched` arguments have a row for each lane."""
    code, (output,) = Code(), graph.outputs

    def block(number: Index) -> None:
        # The last lane stands in for any that the last block lacks.
        last = code.value("sub i64 %lanes, 1")
        lanes = [code.whole(number * LANES + lane) for lane in range(LANES)]
        rows = [Index.of(code.value("call i64 @llvm.smin.i64(i64 {}, i64 {})", lane, last)) for lane in lanes]

        def addresses(table: str, variable: Variable, place: Place) -> list[Value]:
            return [code.address(Value(table), flat((0, *variable.shape), (own, *place)), "double") for own in rows]

        def argument(table: str, variable: Variable) -> Array:
            def read(place: Place) -> Value:
                number = Value("poison")
                for lane, at in enumerate(addresses(table, variable, place)):
                    own = code.value("load double, ptr {}", at)
                    number = code.value("insertelement {N} {}, double {}, i64 {}", number, own, lane)
                return number

            return copied(code, Array(variable.shape, read))

        def give(place: Place) -> None:
            for lane, at in enumerate(addresses("%result", output, place)):
                code.do(
                    "store double {}, ptr {}", code.value("extractelement {N} {}, i64 {}", result.read(place), lane), at
                )

        arguments = [
            argument(f"%a{i}", own) if i < batched else from_doubles(code, own.shape, Value(f"%a{i}"))
            for i, own in enumerate(graph.inputs)
        ]
        control.write(code, graph, arguments, [result := in_memory(code, output.shape)])
        each_place(code, output.shape, give)

    code.loop(code.value("sdiv i64 {}, {}", code.value("add i64 %lanes, {}", LANES - 1), LANES), block, hoist=False)
    if 8 * LANES * code.size > MOST_MEMORY:
        raise Unsupported("so much working memory")
    tables = "".join(f", ptr %a{i}" for i in range(len(graph.inputs)))
    sizes = [code.size * LANES, *output.shape]
    return "\n".join(
        [
            *code.outside.values(),
            f"@sizes = constant [2 x i64] [i64 {sizes[0]}, i64 {sizes[1]}]",
            f"define void @run(ptr %work, i64 %lanes, ptr %result{tables}) nounwind {{\n{code}\nret void\n}}",
        ]
    )


def machine_code(function: Callable[..., Any], shapes: Sequence[Shape], batched: int) -> bytes:
    """An object file for `jax.vmap(function)` over its first `batched` arguments; empty if only XLA can compile it.

    The function takes arrays of doubles, of these `shapes`, and gives one vector.
    """
    traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    try:
        text = assembly(Graph.of(traced), batched)
    except (Unsupported, AttributeError, LookupError, TypeError, ValueError):
        # The others are how it shows if a later JAX lays out its operations in another way.
        return b""
    machine, module = _machine(), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


@cache
def _link_c_library() -> None:
    """Tell LLVM where the functions of `FROM_C` are. It would abort the process if it failed to find one."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*FROM_C, "fmod", "ceil", "floor", "round", "trunc"):  # the last stand in for missing instructions
        llvm.add_symbol(name, ctypes.cast(library[name], ctypes.c_void_p).value)


class Program:
    """Loaded `machine_code`. It takes any number of lanes, from any number of threads."""

    def __init__(self, machine_code: bytes) -> None:
        _link_c_library()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        self._engine.finalize_object()
        self._run = ctypes.CFUNCTYPE(None)(self._engine.get_function_address("run"))
        self.work_size, self._width = (ctypes.c_int64 * 2).from_address(self._engine.get_global_value_address("sizes"))
        self._spare: list[np.ndarray] = []

    def __call__(self, *arguments: np.ndarray) -> Float[np.ndarray, "lane number"]:
        tables = [np.ascontiguousarray(own, float) for own in arguments]
        result = np.empty((len(tables[0]), self._width))
        try:
            work = self._spare.pop()
        except IndexError:
            work = np.empty(self.work_size + LANES)
        aligned = work.ctypes.data + -work.ctypes.data % (8 * LANES)
        if len(result):
            addresses = (ctypes.c_void_p(own.ctypes.data) for own in (result, *tables))
            self._run(ctypes.c_void_p(aligned), ctypes.c_int64(len(result)), *addresses)
        self._spare.append(work)
        return result
