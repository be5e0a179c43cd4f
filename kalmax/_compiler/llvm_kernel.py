"""A scheduled graph as one LLVM function, with the members of a batch across vector lanes.

    void kernel(buffers, sizes, scratch, block)

`buffers` lists the addresses of the arguments and then of the results. The call computes one block
of `lanes` members, and a last block that is short repeats the last member. What all members share
stays scalar. Counts and strides are read from `sizes`, so the code is the same for any number of
rows and members.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .graph import INDEX, Branch, Loop, Node
from .llvm_operations import operation
from .llvm_text import Writer, literal, type_name
from .schedule import Region, Schedule

# Where lanes disagree, a side of a branch with no more nodes than this runs without asking.
_TRIVIAL = 6
_CACHE_LINE = 64


class Axis(NamedTuple):
    """One `vmap`: its size, and which arguments have it. Every result has every axis."""

    size: int
    batched: tuple[bool, ...]


def batched_arguments(axes: Sequence[Axis]) -> set[int]:
    return {i for axis in axes for i, batched in enumerate(axis.batched) if batched}


class KernelCode(NamedTuple):
    """The text of a module that defines `@kernel`, and what to call that with."""

    text: str
    sizes: list[int]
    scratch: int  # bytes, for each thread


def kernel_code(schedule: Schedule, axes: Sequence[Axis] = (), lanes: int = 1) -> KernelCode:
    kernel = _Kernel(schedule, axes, lanes)
    kernel.region(schedule.root)
    kernel.store_results(None, "0")
    head = "define void @kernel(i64 %buffers, i64 %sizes, i64 %scratch, i64 %block) nounwind {"
    lines = [*kernel.out.declarations, head, *kernel.out.lines, "ret void", "}"]
    return KernelCode("\n".join(lines), kernel.sizes, kernel.scratch)


def _is_costly(side: Region) -> bool:
    return len(side.nodes) > _TRIVIAL or any(x.op in ("loop", "branch", "call") for x in side.nodes)


def _is_rare(side: Region) -> bool:
    """A lone call is what an elementary function does with a strange argument."""
    return [node.op for node in side.nodes] == ["call"]


class _Kernel:
    def __init__(self, schedule: Schedule, axes: Sequence[Axis], lanes: int) -> None:
        self.schedule, self.lanes, self.out = schedule, lanes, Writer()
        self.varying = schedule.varying(batched_arguments(axes)) if lanes > 1 else set()
        self.names: dict[Node, str] = {}
        self.splats: dict[Node, str] = {}
        self.stacks: dict[Node, tuple[str, int, dict[Node, int]]] = {}
        self.sizes: list[int] = []
        self.scratch = 0
        self.bases = self._bases(axes)
        for loop, kept in schedule.kept.items():
            self._reserve(loop, list(kept))

    def size(self, value: int) -> str:
        self.sizes.append(value)
        return self.out.load(INDEX, "%sizes", 8 * len(self.sizes) - 8)

    def width(self, node: Node) -> int:
        return self.lanes if node in self.varying else 1

    def name(self, node: Node, lanes: int = 1) -> str:
        """The node's value, with this many lanes."""
        if node.op == "constant":
            return literal(node.value, lanes)
        if lanes == 1 or node in self.varying:
            return self.names[node]
        if node not in self.splats:
            self.splats[node] = self.out.splat(self.names[node], node.dtype, lanes)
        return self.splats[node]

    # Memory

    def _bases(self, axes: Sequence[Axis]) -> list[list[str]]:
        """For each buffer, where each lane's member starts; one address if the lanes share it."""
        out, function = self.out, self.schedule.function
        last = self.size(math.prod(axis.size for axis in axes) - 1)
        sizes, members = [self.size(axis.size) for axis in axes], []
        for lane in range(self.lanes if axes else 0):
            member = out.offset(str(lane), "%block", self.lanes)
            inside = out.value(f"icmp ult i64 {member}, {last}")
            rest, index = out.value(f"select i1 {inside}, i64 {member}, i64 {last}"), []
            for size in reversed(sizes[1:]):
                index.insert(0, out.value(f"urem i64 {rest}, {size}"))
                rest = out.value(f"udiv i64 {rest}, {size}")
            members.append([rest, *index])

        bases = []
        for i, aval in enumerate([*function.arguments, *function.results]):
            own = [k for k, axis in enumerate(axes) if i >= len(axis.batched) or axis.batched[i]]
            starts = [out.load(INDEX, "%buffers", 8 * i)] * (self.lanes if own else 1)
            stride = math.prod(aval.shape) * aval.dtype.itemsize
            for k in reversed(own):
                step, stride = self.size(stride), stride * axes[k].size
                starts = [out.offset(x, m[k], step) for x, m in zip(starts, members, strict=True)]
            bases.append(starts)
        return bases

    def _reserve(self, loop: Node, kept: list[Node]) -> None:
        """Room in the scratch space for what a loop keeps of every row."""
        places, stride = {}, 0
        for node in sorted(kept, key=lambda x: (-x.dtype.itemsize * self.width(x), x.number)):
            places[node], stride = stride, stride + node.dtype.itemsize * self.width(node)
        stride += -stride % min(_CACHE_LINE, 8 * self.lanes)
        start = self.out.value(f"add i64 %scratch, {self.size(self.scratch)}")
        self.stacks[loop] = start, stride, places
        assert isinstance(loop, Loop) and loop.count is not None
        self.scratch += stride * loop.count
        self.scratch += -self.scratch % _CACHE_LINE

    def load(self, node: Node) -> str:
        out, (argument, first), offset = self.out, node.value, node.args[0]
        bases, size, lanes = self.bases[argument], node.dtype.itemsize, self.width(node)
        if offset in self.varying:
            places = [out.lane(self.names[offset], INDEX, lanes, lane) for lane in range(lanes)]
        else:
            places = [self.name(offset)] * lanes
        pairs = zip(bases * (lanes // len(bases)), places, strict=True)
        addresses = [base if i == "0" else out.offset(base, i, size) for base, i in pairs]
        scalars = [out.load(node.dtype, address, first * size) for address in addresses]
        return scalars[0] if lanes == 1 else out.vector(node.dtype, scalars)

    def recall(self, node: Node) -> str:
        start, stride, places = self.stacks[node.args[0]]
        row = self.out.offset(start, self.name(node.args[1]), stride)
        return self.out.load(node.dtype, row, places[node.value], self.width(node))

    def store_results(self, loop: Loop | None, row: str) -> None:
        out, count = self.out, len(self.schedule.function.arguments)
        for position, nodes in self.schedule.stored_by(loop):
            size = nodes[0].dtype.itemsize if nodes else 0
            rows = [out.offset(x, row, size * len(nodes)) for x in self.bases[count + position]]
            first = 0
            while left := len(nodes) - first:
                run = 1 if self.lanes == 1 else 4 if left >= 4 else 2 if left >= 2 else 1
                self._store(nodes[first : first + run], rows, first * size)
                first += run

    def _store(self, nodes: Sequence[Node], rows: Sequence[str], shift: int) -> None:
        """Neighbouring elements, transposed so that each member's take one store."""
        out, dtype, lanes = self.out, nodes[0].dtype, self.lanes
        parts, width = [self.name(node, lanes) for node in nodes], lanes
        if len(parts) == 4:
            kind, both = type_name(dtype, lanes), range(width := 2 * lanes)
            parts = [out.shuffle(kind, parts[i], parts[i + 1], both) for i in (0, 2)]
        for lane, row in enumerate(rows):
            if len(nodes) == 1:
                x = parts[0] if lanes == 1 else out.lane(parts[0], dtype, lanes, lane)
            else:
                picks = range(lane, lanes * len(nodes), lanes)
                x = out.shuffle(type_name(dtype, width), parts[0], parts[1], picks)
            out.store(x, dtype, row, shift, len(nodes))

    # Control

    def region(self, region: Region) -> None:
        for node in region.nodes:
            if isinstance(node, Loop):
                self.loop(node)
            elif isinstance(node, Branch):
                (self.masked_branch if node in self.varying else self.branch)(node)
            elif node.op in ("load", "recall"):
                self.names[node] = self.load(node) if node.op == "load" else self.recall(node)
            else:
                lanes = self.width(node)
                operands = [self.name(arg, lanes) for arg in node.args]
                self.names[node] = operation(self.out, node, operands, lanes)

    def _kind(self, node: Node) -> str:
        return type_name(node.dtype, self.width(node))

    def _side(self, fork: Branch, side: int) -> list[str]:
        """Compute one side, and give its values."""
        before, nodes = dict(self.splats), fork.sides[side]
        self.region(self.schedule.regions[fork][side])
        results = sorted(self.schedule.results[fork].items())
        values = [self.name(nodes[k], self.width(result)) for k, result in results]
        self.splats = before
        return values

    def branch(self, fork: Branch) -> None:
        out, sides = self.out, []
        *blocks, end = (out.fresh() for _ in range(3))
        rare = _is_rare(self.schedule.regions[fork][0])
        out.jump(blocks[0], self.name(fork.args[0]), blocks[1], rare)
        for side, block in enumerate(blocks):
            out.enter(block)
            values = self._side(fork, side)
            sides.append([f"[{x}, %{out.block}]" for x in values])
            out.jump(end)
        out.enter(end)
        for (_, result), a, b in zip(
            sorted(self.schedule.results[fork].items()), *sides, strict=True
        ):
            self.names[result] = out.value(f"phi {self._kind(result)} {a}, {b}")

    def masked_branch(self, fork: Branch) -> None:
        """Each lane picks its own side. A costly side runs only if some lane takes it."""
        out, flags, regions = self.out, self.name(fork.args[0]), self.schedule.regions[fork]
        results = [result for _, result in sorted(self.schedule.results[fork].items())]
        rare = [_is_rare(region) for region in regions]
        skippable = [rare[k] or (_is_costly(regions[k]) and not rare[1 - k]) for k in (0, 1)]
        values = ["undef"] * len(results)
        for order, side in enumerate(sorted((0, 1), key=skippable.__getitem__)):
            before, block, end, skipped = values, out.fresh(), out.fresh(), out.block
            if skippable[side]:
                out.jump(block, out.any(flags, self.lanes, not side), end, rare[side])
                out.enter(block)
            values = self._side(fork, side)
            if order:
                pairs = zip(results, *((before, values) if side else (values, before)), strict=True)
                values = [self._select(fork.args[0], *each) for each in pairs]
            if skippable[side]:
                taken = out.jump(end)
                out.enter(end)
                values = [
                    out.value(f"phi {self._kind(result)} [{x}, %{taken}], [{old}, %{skipped}]")
                    for result, x, old in zip(results, values, before, strict=True)
                ]
        self.names.update(zip(results, values, strict=True))

    def _select(self, flag: Node, like: Node, a: str, b: str) -> str:
        kind, flags = self._kind(like), f"{self._kind(flag)} {self.names[flag]}"
        return self.out.value(f"select {flags}, {kind} {a}, {kind} {b}")

    def loop(self, loop: Loop) -> None:
        out, positions = self.out, sorted(self.schedule.positions.get(loop, ()))
        carries = [loop.carries[k] for k in positions]
        starts = [self.name(loop.starts[k], self.width(loop.carries[k])) for k in positions]
        count = "0" if loop.count is None else self.size(loop.count)
        head, body, end, turn = (out.fresh() for _ in range(4))
        before, splats = out.jump(head), dict(self.splats)
        out.enter(head)
        phis = len(out.lines)
        self.names.update((carry, f"%{out.fresh()}") for carry in carries)
        masked = loop.count is None and loop.carries[0] in self.varying
        if loop.count is not None:
            going = out.value(f"icmp ult i64 %{turn}, {count}")
        else:
            going = (
                out.any(self.names[carries[0]], self.lanes) if masked else self.names[carries[0]]
            )
        out.jump(body, going, end)

        out.enter(body)
        after = out.value(f"add i64 %{turn}, 1")
        row = out.value(f"sub i64 {count}, {after}") if loop.reverse else f"%{turn}"
        self.names[loop.index] = row
        self.region(self.schedule.regions[loop][0])
        self._keep(loop, row)
        self.store_results(loop, row)
        ends = [self.name(loop.ends[k], self.width(loop.carries[k])) for k in positions]
        if masked:  # A lane that has finished holds its values.
            pairs = zip(carries, ends, strict=True)
            ends = [self._select(carries[0], carry, x, self.names[carry]) for carry, x in pairs]
        named = [(f"%{turn}", "i64"), *((self.names[x], self._kind(x)) for x in carries)]
        # `freeze` hides the counters. LLVM's strength reduction would follow them through every
        # round of a random draw, for seconds.
        ends = [
            out.value(f"freeze {kind} {x}") if kind.startswith("i") else x
            for (_, kind), x in zip(named, [after, *ends], strict=True)
        ]
        back = out.jump(head)
        out.lines[phis:phis] = [
            f"{name} = phi {kind} [{first}, %{before}], [{later}, %{back}]"
            for (name, kind), first, later in zip(named, ["0", *starts], ends, strict=True)
        ]
        out.enter(end)
        self.splats = splats
        for k, result in self.schedule.results[loop].items():
            self.names[result] = self.names[loop.carries[k]]

    def _keep(self, loop: Loop, row: str) -> None:
        if loop in self.stacks:
            start, stride, places = self.stacks[loop]
            address = self.out.offset(start, row, stride)
            for node, place in places.items():
                self.out.store(self.names[node], node.dtype, address, place, self.width(node))
