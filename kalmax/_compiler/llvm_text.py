"""Writes LLVM's assembly language, in the part of it that every supported version reads.

Addresses are plain integers, since the types of pointers changed between those versions.
"""

import functools
from collections.abc import Sequence

import numpy as np


@functools.cache
def type_name(dtype: np.dtype, lanes: int = 1) -> str:
    real = "double" if dtype.itemsize == 8 else "float"
    name = real if dtype.kind == "f" else "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"
    return name if lanes == 1 else f"<{lanes} x {name}>"


def literal(value: np.generic, lanes: int = 1) -> str:
    if value.dtype.kind == "f":
        text = f"0x{np.float64(value).view(np.uint64):016X}"
    else:
        text = str(int(value if value.dtype.kind == "b" else value.view(f"i{value.itemsize}")))
    return text if lanes == 1 else f"<{', '.join([f'{type_name(value.dtype)} {text}'] * lanes)}>"


class Writer:
    """The body of one function, an instruction at a time."""

    def __init__(self) -> None:
        self.lines, self.block, self.count = ["entry:"], "entry", 0
        self.declarations: dict[str, None] = {}

    def fresh(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def value(self, instruction: str) -> str:
        self.lines.append(f"%{(name := self.fresh())} = {instruction}")
        return f"%{name}"

    def enter(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

    def jump(
        self, block: str, flag: str | None = None, otherwise: str = "", rare: bool = False
    ) -> str:
        """End the present block, and give its name."""
        way = (
            f"label %{block}" if flag is None else f"i1 {flag}, label %{block}, label %{otherwise}"
        )
        odds = ', !prof !{!"branch_weights", i32 1, i32 1000}' * rare
        self.lines.append(f"br {way}{odds}")
        return self.block

    def call(self, name: str, kind: str, operands: Sequence[str]) -> str:
        """A function whose operands and result are all of one type."""
        self.declarations[f"declare {kind} @{name}({', '.join([kind] * len(operands))})"] = None
        return self.value(f"call {kind} @{name}({', '.join(f'{kind} {x}' for x in operands)})")

    def _pointer(self, kind: str, address: str, shift: int) -> str:
        address = self.value(f"add i64 {address}, {shift}") if shift else address
        return f"{kind}* {self.value(f'inttoptr i64 {address} to {kind}*')}"

    def load(self, dtype: np.dtype, address: str, shift: int = 0, lanes: int = 1) -> str:
        """From `shift` bytes past an address. A boolean is a byte in memory."""
        kind = type_name(np.dtype(np.uint8) if dtype.kind == "b" else dtype, lanes)
        x = self.value(f"load {kind}, {self._pointer(kind, address, shift)}, align 1")
        return self.value(f"icmp ne {kind} {x}, zeroinitializer") if dtype.kind == "b" else x

    def store(self, x: str, dtype: np.dtype, address: str, shift: int = 0, lanes: int = 1) -> None:
        kind = type_name(np.dtype(np.uint8) if dtype.kind == "b" else dtype, lanes)
        if dtype.kind == "b":
            x = self.value(f"zext {type_name(dtype, lanes)} {x} to {kind}")
        self.lines.append(f"store {kind} {x}, {self._pointer(kind, address, shift)}, align 1")

    def offset(self, address: str, index: str, stride: int | str) -> str:
        return self.value(f"add i64 {address}, {self.value(f'mul i64 {index}, {stride}')}")

    def vector(self, dtype: np.dtype, scalars: Sequence[str]) -> str:
        kind, x = type_name(dtype, len(scalars)), "undef"
        for lane, scalar in enumerate(scalars):
            x = self.value(f"insertelement {kind} {x}, {type_name(dtype)} {scalar}, i32 {lane}")
        return x

    def lane(self, x: str, dtype: np.dtype, lanes: int, lane: int) -> str:
        return self.value(f"extractelement {type_name(dtype, lanes)} {x}, i32 {lane}")

    def splat(self, x: str, dtype: np.dtype, lanes: int) -> str:
        kind = type_name(dtype, lanes)
        first = self.value(f"insertelement {kind} undef, {type_name(dtype)} {x}, i32 0")
        return self.shuffle(kind, first, "undef", [0] * lanes)

    def shuffle(self, kind: str, a: str, b: str, picks: Sequence[int]) -> str:
        mask = f"<{len(picks)} x i32> <{', '.join(f'i32 {i}' for i in picks)}>"
        return self.value(f"shufflevector {kind} {a}, {kind} {b}, {mask}")

    def any(self, flags: str, lanes: int, are: bool = True) -> str:
        """Whether any lane's flag is as given."""
        bits = self.value(f"bitcast <{lanes} x i1> {flags} to i{lanes}")
        return self.value(f"icmp ne i{lanes} {bits}, {0 if are else -1}")
