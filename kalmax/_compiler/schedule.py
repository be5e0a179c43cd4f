"""Decides which nodes are needed, where each is computed, and which differ between lanes.

A node sinks into the branch that alone needs it, and rises out of any loop that cannot change it.

Click, "Global code motion, global value numbering", PLDI, 1995.
"""

import collections
from collections.abc import Collection, Iterator, Sequence

from .graph import Branch, Loop, Node
from .reader import Function

# These name what a branch or a loop defines, and cost nothing themselves.
_NAMES = frozenset({"constant", "index", "carry", "result"})


class Region:
    """A run of nodes: the whole function, the body of a loop, or one side of a branch."""

    def __init__(self, parent: "Region | None" = None, loop: Loop | None = None) -> None:
        self.parent, self.depth = parent, 0 if parent is None else parent.depth + 1
        self.body = self if loop is not None else parent and parent.body  # of the nearest loop
        self.loop = loop
        self.nodes: list[Node] = []

    def shared_with(self, other: "Region") -> "Region":
        a, b = self, other
        while a is not b:
            a, b = (a.parent or a, b) if a.depth >= b.depth else (a, b.parent or b)
        return a


class Schedule:
    """A function's live nodes, in regions, in an order in which they can be computed."""

    def __init__(self, function: Function) -> None:
        self.function, self.root = function, Region()
        self.positions: dict[Node, list[int]] = collections.defaultdict(list)
        """The results of each branch, and the carries of each loop, that are needed."""
        self.results: dict[Node, dict[int, Node]] = collections.defaultdict(dict)
        """The `result` nodes of each branch and loop, by position."""
        self.kept: dict[Node, dict[Node, None]] = collections.defaultdict(dict)
        """What each loop must keep of every row, since it is recalled later."""
        self.regions: dict[Node, Sequence[Region]] = {}
        """A loop's body; a branch's two sides."""
        self.uses: collections.Counter[Node] = collections.Counter()
        self.live = sorted(self._mark(), key=lambda node: node.number)
        self._place()

    @property
    def size(self) -> int:
        """The number of operations in the code."""
        return sum(node.op not in _NAMES for node in self.live)

    def stored_by(self, loop: Loop | None) -> Iterator[tuple[int, list[Node]]]:
        """The results that are written in each turn of this loop; with None, at the end."""
        outputs = enumerate(self.function.outputs)
        return ((i, output.nodes) for i, output in outputs if output.loop is loop)

    def sources(self, node: Node) -> Sequence[Node]:
        """The nodes whose values this one is made from."""
        if node.op == "recall":
            return node.args[1], node.value
        if node.op not in ("carry", "result"):
            return node.args
        owner, k = node.value if node.op == "carry" else (node.args[0], node.value)
        if isinstance(owner, Branch):
            return owner.args[0], owner.sides[0][k], owner.sides[1][k]
        assert isinstance(owner, Loop)
        if node.op == "result":
            return (owner.carries[k],)
        return owner.starts[k], owner.ends[k], *(owner.carries[:1] if owner.count is None else ())

    def varying(self, batched: Collection[int]) -> set[Node]:
        """The nodes that differ between the members of a batch, in which these arguments do."""
        readers: dict[Node, list[Node]] = collections.defaultdict(list)
        for node in self.live if batched else ():
            for source in self.sources(node):
                readers[source].append(node)
        pending = [node for node in self.live if node.op == "load" and node.value[0] in batched]
        found = set(pending)
        while pending:
            fresh = set(readers[pending.pop()]) - found
            found |= fresh
            pending += fresh
        return found

    def _mark(self) -> set[Node]:
        live: set[Node] = set()
        pending = [node for output in self.function.outputs for node in output.nodes]
        pending += [output.loop for output in self.function.outputs if output.loop is not None]
        while pending:
            if (node := pending.pop()) in live:
                continue
            live.add(node)
            pending += (*node.args, *self.sources(node))
            if node.op == "carry":
                self.positions[node.value[0]].append(node.value[1])
            elif node.op == "recall":
                self.kept[node.args[0]][node.value] = None
            elif node.op == "result":
                self.results[node.args[0]][node.value] = node
                if isinstance(node.args[0], Branch):
                    self.positions[node.args[0]].append(node.value)
        return live

    def _place(self) -> None:
        homes: dict[Node, Region] = {}

        def use(nodes: Sequence[Node], region: Region) -> None:
            for node in nodes:
                self.uses[node] += 1
                homes[node] = homes.get(node, region).shared_with(region)

        for output in self.function.outputs:
            use(output.nodes if output.loop is None else [output.loop], self.root)
        for node in reversed(self.live):
            if node.op in ("constant", "index", "carry"):
                continue
            home = homes[node]
            while (body := home.body) and body.loop is not None and not node.loops & body.loop.bit:
                home = body.parent or body
            use(node.args, home)
            positions = self.positions.get(node, ())
            if isinstance(node, Branch):
                self.regions[node] = Region(home), Region(home)
                for side, region in zip(node.sides, self.regions[node], strict=True):
                    use([side[k] for k in positions], region)
            elif isinstance(node, Loop):
                self.regions[node] = (body := Region(home, node),)
                use([node.starts[k] for k in positions], home)
                stored = [each for _, nodes in self.stored_by(node) for each in nodes]
                use([*(node.ends[k] for k in positions), *self.kept.get(node, ()), *stored], body)
            if node.op != "result":
                home.nodes.append(node)
        for region in (self.root, *(each for own in self.regions.values() for each in own)):
            region.nodes.reverse()
