"""LLVM's text, written by ordinary Python arithmetic, indexing and `with` blocks."""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

DTYPES = {"double": np.float64, "float": np.float32, "i64": np.int64, "i32": np.int32}
_CACHE_LINE = 64


def aligned(count: int, dtype: DTypeLike, zeros: bool = False) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = count * np.dtype(dtype).itemsize
    raw = (np.zeros if zeros else np.empty)(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype)


class Type(NamedTuple):
    """`lanes` of 0 is a scalar."""

    element: str
    lanes: int = 0

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    @property
    def is_real(self) -> bool:
        return self.element in ("double", "float")

    @property
    def suffix(self) -> str:
        """How the names of LLVM's own functions spell it."""
        short = {"double": "f64", "float": "f32"}.get(self.element, self.element)
        return f"v{self.lanes}{short}" if self.lanes else short

    def of(self, element: str) -> "Type":
        return Type(element, self.lanes)

    def literal(self, value: float) -> str:
        if self.is_real:
            with np.errstate(over="ignore"):
                rounded = np.float32(value) if self.element == "float" else value
            text = f"0x{struct.unpack('Q', struct.pack('d', rounded))[0]:016X}"
        else:
            text = str(int(value))
        return f"splat ({self.element} {text})" if self.lanes else text


class Array(NamedTuple):
    """The type of a pointer to `item`s."""

    item: Type

    def __str__(self) -> str:
        return "ptr"


INDEX = Type("i64")
WORD = Type("i32")
DOUBLE = Type("double")
ADDRESS = Type("ptr")


def _arithmetic(real: str, whole: str, swapped: bool = False) -> Any:
    def method(self: "Value", other: "Value | float") -> "Value":
        a = self
        b = self.code.value(other, self.type)
        a, b = (b, a) if swapped else (a, b)
        name = real if self.type.is_real else whole
        if self.type.is_real and self.code.may_contract:
            name += " contract"
        return self.code.emit(f"{name} {a}, {b.name}", self.type)

    return method


class Value:
    """A number or a vector in the code. Arithmetic on it writes instructions."""

    def __init__(self, code: "Function", name: str, type: Type) -> None:
        self.code = code
        self.name = name
        self.type = type

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__ = _arithmetic("fsub", "sub")
    __rsub__ = _arithmetic("fsub", "sub", True)
    __truediv__ = _arithmetic("fdiv", "")
    __rtruediv__ = _arithmetic("fdiv", "", True)
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and", "or", "xor"))
    __lshift__ = _arithmetic("", "shl")
    __rshift__ = _arithmetic("", "lshr")
    __floordiv__ = _arithmetic("", "udiv")
    __mod__ = _arithmetic("", "urem")

    def __neg__(self) -> "Value":
        return self.code.emit(f"fneg {self}", self.type)

    def compare(self, how: str, other: "Value | float") -> "Value":
        kind = "fcmp" if self.type.is_real else "icmp"
        other = self.code.value(other, self.type)
        return self.code.emit(f"{kind} {how} {self}, {other.name}", self.type.of("i1"))

    def select(self, yes: "Value", no: "Value | float") -> "Value":
        return self.code.emit(f"select {self}, {yes}, {self.code.value(no, yes.type)}", yes.type)

    def cast(self, how: str, element: str) -> "Value":
        if element == self.type.element:
            return self
        return self.code.emit(f"{how} {self} to {self.type.of(element)}", self.type.of(element))

    def spread(self, lanes: int) -> "Value":
        """A scalar in every lane."""
        wide = Type(self.type.element, lanes)
        first = self.code.emit(f"insertelement {wide} poison, {self}, i32 0", wide)
        return self.code.shuffle(first, first, [0] * lanes)

    def intrinsic(self, name: str, *others: "Value") -> "Value":
        return self.code.call(f"llvm.{name}.{self.type.suffix}", self, *others, result=self.type)


class Pointer:
    """The address of some `item`s in the code. Indexing it writes loads and stores."""

    def __init__(self, code: "Function", name: str, item: Type) -> None:
        self.code = code
        self.name = name
        self.item = item
        self.type = Array(item)

    def __str__(self) -> str:
        return f"ptr {self.name}"

    def __add__(self, index: Value | int) -> "Pointer":
        text = f"getelementptr {self.item}, {self}, {self.code.value(index, INDEX)}"
        return Pointer(self.code, self.code.emit(text, ADDRESS).name, self.item)

    def __getitem__(self, index: Value | int) -> Value:
        return self.code.emit(f"load {self.item}, {self + index}, align 4", self.item)

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        self.code.write(f"store {self.code.value(value, self.item)}, {self + index}, align 4")

    def read_lanes(self, lanes: Value, others: Value) -> Value:
        """The vector here, with `others` outside these lanes. Only their memory is touched."""
        name = f"llvm.masked.load.{others.type.suffix}.p0"
        alignment = self.code.value(4, WORD)
        return self.code.call(name, self, alignment, lanes, others, result=others.type)

    def to(self, item: Type) -> "Pointer":
        return Pointer(self.code, self.name, item)

    # These take an index that threads share, and order all other reads and writes around it.

    def take_next(self) -> Value:
        """Count up, and give the old count."""
        return self.code.emit(f"atomicrmw add {self}, i64 1 acq_rel", INDEX)

    def observe(self) -> Value:
        """The value that some thread has last published."""
        return self.code.emit(f"load atomic i64, {self} acquire, align 8", INDEX)

    def publish(self, value: Value | int) -> None:
        self.code.write(f"store atomic {self.code.value(value, INDEX)}, {self} release, align 8")

    def replace(self, old: Value, new: Value) -> Value:
        """Write `new` if the value is still `old`, and give whether it was."""
        pair = self.code.emit(f"cmpxchg {self}, {old}, {new} acq_rel acquire", Type("{i64, i1}"))
        return self.code.emit(f"extractvalue {pair}, 1", Type("i1"))


class Function:
    """A function that is being written. Its parameters are its attributes.

    Each operation is rounded, as in PyTorch, unless `may_contract` is set. Then a·b + c may be
    rounded once. That is faster, but a·a − a·a is then not 0, which a root or a comparison shows.
    """

    def __init__(self, name: str, /, **parameters: Type | Array) -> None:
        self.name = name
        self.parameters = parameters
        self.may_contract = False
        self.declarations: dict[str, str] = {}
        # What the code points to, which must live as long as it does.
        self.pointed_to: list[object] = []
        self._lines: list[str] = []
        self._variables: list[str] = []
        self._count = itertools.count()

    def __getattr__(self, name: str) -> Any:
        if name not in self.parameters:
            raise AttributeError(name)
        kind = self.parameters[name]
        if isinstance(kind, Array):
            return Pointer(self, f"%{name}", kind.item)
        return Value(self, f"%{name}", kind)

    def write(self, line: str) -> None:
        self._lines.append(line if line.endswith(":") else f"  {line}")

    def emit(self, text: str, type: Type) -> Value:
        name = f"%v{next(self._count)}"
        self.write(f"{name} = {text}")
        return Value(self, name, type)

    def value(self, given: Value | float, type: Type) -> Value:
        return given if isinstance(given, Value) else Value(self, type.literal(given), type)

    def address(self, number: int, owner: object) -> Value:
        """A fixed address of data or code, which is valid while `owner` lives."""
        self.pointed_to.append(owner)
        return Value(self, f"inttoptr (i64 {number} to ptr)", ADDRESS)

    def table(self, numbers: np.ndarray, item: Type) -> Pointer:
        """A fixed array, which is read as `item`s."""
        copy = aligned(numbers.size, DTYPES[item.element])
        copy[:] = numbers.ravel()
        return Pointer(self, self.address(copy.ctypes.data, copy).name, item)

    def on_stack(self, item: Type, count: int = 1) -> Pointer:
        """Room for some items, until the function returns."""
        room = Pointer(self, f"%v{next(self._count)}", item)
        self._variables.append(f"  {room.name} = alloca {item}, i64 {count}")
        return room

    def variable(self, initial: Value) -> Pointer:
        """A cell that LLVM keeps in a register."""
        cell = self.on_stack(initial.type)
        cell[0] = initial
        return cell

    def shuffle(self, first: Value, second: Value, lanes: list[int]) -> Value:
        order = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        result = Type(first.type.element, len(lanes))
        return self.emit(f"shufflevector {first}, {second}, {order}", result)

    def call(self, target: str | Value, *arguments: Any, result: Type | None = None) -> Any:
        """Call a function by name, or through its address. Plain numbers pass as indices."""
        given = [self.value(a, INDEX) if isinstance(a, int) else a for a in arguments]
        if isinstance(target, str):
            types = ", ".join(str(argument.type) for argument in given)
            self.declarations[target] = f"declare {result or 'void'} @{target}({types})"
        callee = f"@{target}" if isinstance(target, str) else target.name
        text = f"call {result or 'void'} {callee}({', '.join(map(str, given))})"
        return self.write(text) if result is None else self.emit(text, result)

    def copy(self, target: Pointer, source: Pointer, count: Value | int) -> None:
        with self.loop(count) as i:
            target[i] = source[i]

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        n = next(self._count)
        self.write(f"br {condition}, label %then{n}, label %end{n}")
        self.write(f"then{n}:")
        yield
        self.write(f"br label %end{n}")
        self.write(f"end{n}:")

    @contextlib.contextmanager
    def repeat(
        self, next_value: Callable[[], Value], how: str, limit: Value | int
    ) -> Iterator[Value]:
        """A loop that goes on while its `next_value` compares so with `limit`."""
        n = next(self._count)
        self.write(f"br label %loop{n}")
        self.write(f"loop{n}:")
        value = next_value()
        with self.when(value.compare(how, limit)):
            yield value
            self.write(f"br label %loop{n}")
            self.write(f"never{n}:")

    @contextlib.contextmanager
    def loop(self, stop: Value | int, start: Value | int = 0) -> Iterator[Value]:
        counter = self.variable(self.value(start, INDEX))
        with self.repeat(lambda: counter[0], "slt", stop) as index:
            yield index
            counter[0] = index + 1

    def shared_loop(self, counter: Pointer, stop: Value) -> Any:
        """A loop whose turns are shared out among the threads that hold the same `counter`."""
        return self.repeat(counter.take_next, "slt", stop)

    def __str__(self) -> str:
        parameters = ", ".join(f"{kind} %{name}" for name, kind in self.parameters.items())
        head = f"define void @{self.name}({parameters}) nounwind noinline {{"
        return "\n".join([head, *self._variables, *self._lines, "  ret void", "}"])


def transposed(rows: Sequence[Value]) -> list[Value]:
    """The columns of a square matrix whose rows are vectors."""
    f = rows[0].code
    lanes = len(rows)
    step = lanes // 2
    while step:
        low = [i if not i & step else lanes + i - step for i in range(lanes)]
        high = [i + step if not i & step else lanes + i for i in range(lanes)]
        rows = [
            f.shuffle(rows[i & ~step], rows[i | step], high if i & step else low)
            for i in range(lanes)
        ]
        step //= 2
    return list(rows)


def module_text(*functions: Function) -> str:
    declarations = {name: text for f in functions for name, text in f.declarations.items()}
    outside = sorted(declarations.keys() - {function.name for function in functions})
    return "\n\n".join([*map(str, functions), "\n".join(declarations[n] for n in outside)]) + "\n"
