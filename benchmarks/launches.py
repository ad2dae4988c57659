"""Count what a GPU does in one slot, from the text of a compiled program."""

import re
from typing import NamedTuple

# These only name or regroup buffers, or end something that was counted when it began.
_FREE = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|.*-done")
_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) \(.*\{\n((?: .*\n)*)\}", re.M)
_OPERATION = re.compile(r" = .*?[})\]] ([a-z-]+)\((.*)")


class Slot(NamedTuple):
    """The cost of a slot. A loop of unknown length is counted as one turn."""

    launches: int  # kernels and copies
    waits: int  # places where the host reads a result before it can launch more
    runs: int  # of the whole loop over slots, which is once for each tile


def _turns(operands: str) -> int | None:
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', operands)
    return known and int(known[1])


def slot_of(text: str, slots: int) -> Slot:
    """The body of the program's loop that has that many `slots`."""
    found = _COMPUTATION.findall(text)
    operations = {name: _OPERATION.findall(body) for _, name, body in found}
    loops: list[Slot] = []

    def cost(name: str, runs: int) -> tuple[int, int]:
        launches = waits = 0
        for kind, operands in operations[name]:
            if kind not in ("while", "call", "conditional"):
                launches += not _FREE.fullmatch(kind)
                continue
            turns = _turns(operands) if kind == "while" else 1
            waits += turns is None or kind == "conditional"
            for inner in re.findall(r"%[\w.-]+", re.sub(r"condition=\S+", "", operands)):
                if inner in operations:
                    own = cost(inner, runs * (turns or 1))
                    launches, waits = (
                        x + (turns or 1) * y for x, y in zip((launches, waits), own, strict=True)
                    )
                    loops.extend([Slot(*own, runs)] * (turns == slots))
        return launches, waits

    cost(next(name for is_entry, name, _ in found if is_entry), 1)
    (slot,) = loops
    return slot
