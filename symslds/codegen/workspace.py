"""Places for a program's matrices in one flat array, for a target that allocates nothing."""

from collections import defaultdict
from collections.abc import Iterable

from symslds.codegen.graph import Node
from symslds.codegen.program import Program, size


class Workspace:
    """`offsets` has each matrix's place, and `size` is the number of entries reserved so far.

    A matrix's space is used again after its last use, within the same phase. The first `reserved`
    entries are left alone.
    """

    def __init__(self, program: Program, matrices: Iterable[Node], reserved: int = 0) -> None:
        self.size = reserved
        self.offsets: dict[Node, int] = {}
        lasting, last_use = set(), {}
        for variable in (*program.variables, *program.settling):
            lasting |= {variable.node, variable.first, variable.following}
        for node in program.nodes:
            for operand in node.operands:
                last_use[operand] = node
                # An entry may be read later than its place in the order, inside an expression.
                if not node.shape or program.phase(operand) != program.phase(node):
                    lasting.add(operand)
        free: dict[tuple[str, int], list[int]] = defaultdict(list)
        for node in matrices:
            spare = [] if node in lasting else free[program.phase(node), size(node)]
            self.offsets[node] = spare.pop() if spare else self.reserve(size(node))
            for operand in dict.fromkeys(node.operands):
                if operand in self.offsets and operand not in lasting and last_use[operand] is node:
                    free[program.phase(node), size(operand)].append(self.offsets[operand])

    def reserve(self, count: int) -> int:
        """The offset of so many new entries."""
        self.size += count
        return self.size - count
