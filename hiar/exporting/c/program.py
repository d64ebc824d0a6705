"""A computation with fixed sizes as a list of loops over arrays, and where those arrays lie in memory."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

BYTES = {"float": 4, "int16_t": 2, "int8_t": 1}  # of each C type that an array may have


@dataclass(eq=False)
class Array:
    """A block of numbers of one C type.

    Attributes:
        constants: Its values, if they never change. It then lies in flash.
        is_lasting: It keeps its values from one run to the next, so no other array may share its memory.
        address: Where it begins in the memory of its type, once `Program.lay_out` has run.
    """

    size: int
    ctype: str
    constants: Tensor | None = None
    is_lasting: bool = False
    address: int = 0


@dataclass(frozen=True)
class View:
    """The elements of an array that a loop visits: `offset`, plus each loop index times its stride."""

    array: Array
    offset: int
    strides: tuple[int, ...]


@dataclass(frozen=True)
class Loop:
    """Nested loops that set each element of `target`.

    Attributes:
        shape: How often each loop runs, from the outermost to the innermost.
        expression: C, with `{0}`, `{1}` and so on for an element of each of `sources`.
        reduction: `sum`, `max`, `min` or `argmax`, of the expression over the innermost `reduced` loops.
        result: C for the element, with `{}` for the outcome of the reduction.
        part: The layer that it comes from.
    """

    shape: tuple[int, ...]
    target: View
    sources: tuple[View, ...]
    expression: str
    part: str
    reduction: str = ""
    reduced: int = 0
    result: str = "{}"

    @property
    def views(self) -> tuple[View, ...]:
        return self.target, *self.sources

    def simplified(self) -> "Loop":
        """The same work in the fewest loops, which write the target in the order of its addresses."""
        kept = len(self.shape) - self.reduced
        outer = self._merged(sorted(range(kept), key=lambda axis: -self.target.strides[axis]))
        inner = self._merged(range(kept, len(self.shape)))
        axes = [*outer, *inner]
        target, *sources = (
            replace(view, strides=tuple(strides[i] for _, strides in axes))
            for i, view in enumerate(self.views)
        )
        shape = tuple(size for size, _ in axes)
        return replace(self, shape=shape, target=target, sources=tuple(sources), reduced=len(inner))

    def _merged(self, axes: Sequence[int]) -> list[tuple[int, list[int]]]:
        """Each loop's size and every view's stride in it. Loops that continue each other become one."""
        merged: list[tuple[int, list[int]]] = []
        for axis in axes:
            size, strides = self.shape[axis], [view.strides[axis] for view in self.views]
            if size > 1 and merged and merged[-1][1] == [stride * size for stride in strides]:
                size *= merged.pop()[0]
            if size > 1:
                merged.append((size, strides))
        return merged


@dataclass
class Program:
    """Loops that read `inputs` and set `outputs`. Both last from one run to the next.

    Attributes:
        memory: For each C type, how many elements the arrays that change take together.
    """

    loops: list[Loop]
    inputs: list[Array]
    outputs: list[Array]
    memory: dict[str, int] = field(default_factory=dict)

    @property
    def constants(self) -> list[Array]:
        arrays = (view.array for loop in self.loops for view in loop.sources)
        return [array for array in dict.fromkeys(arrays) if array.constants is not None]

    def drop_unused_loops(self) -> None:
        needed: set[Array] = set()
        kept = []
        for loop in reversed(self.loops):
            if loop.target.array.is_lasting or loop.target.array in needed:
                needed.update(view.array for view in loop.sources)
                kept.append(loop)
        self.loops = kept[::-1]

    def lay_out(self) -> None:
        """Give each array an address. Arrays that are never in use together share their memory."""
        uses: dict[Array, list[int]] = defaultdict(list, {array: [] for array in self.inputs})
        for number, loop in enumerate(self.loops):
            for view in loop.views:
                if view.array.constants is None:
                    uses[view.array].append(number)
        spans = {x: (0, len(self.loops)) if x.is_lasting else (at[0], at[-1]) for x, at in uses.items()}
        placed: list[Array] = []
        for array in sorted(spans, key=lambda x: (not x.is_lasting, -x.size)):
            first, last = spans[array]
            rivals = [
                x for x in placed if x.ctype == array.ctype and spans[x][0] <= last and first <= spans[x][1]
            ]
            array.address = 0
            for rival in sorted(rivals, key=lambda x: x.address):
                if rival.address < array.address + array.size:
                    array.address = max(array.address, rival.address + rival.size)
            placed.append(array)
            self.memory[array.ctype] = max(self.memory.get(array.ctype, 0), array.address + array.size)
