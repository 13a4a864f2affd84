"""Decodes the PTX that NVRTC makes into the instructions of instruction.h."""

import ctypes
import functools
import re
from itertools import chain, pairwise
from pathlib import Path

import networkx
import numpy as np
from support import emulator

from gpu_model.cards import PIPES, Cost, cost_of

_FIELDS = "operation type source_type mode space count offset guard negated target rejoin"
_INSTRUCTION = np.dtype(
    [
        *((name, "i4") for name in _FIELDS.split()),
        *[("out", "i4", 4), ("in", "i4", 5), ("latency", "f4"), ("issue", "f4")],
    ]
)
_SPECIAL = ("_", "%tid.x", "%ctaid.x", "%ntid.x", "%nctaid.x", "%laneid")
_TYPES = ["u8", "u16", "u32", "u64", "s8", "s16", "s32", "s64", "f32", "f64", "pred"]
_COMPARISONS = {"lt": 1, "eq": 2, "le": 3, "gt": 4, "ne": 5, "ge": 6, "num": 7, "nan": 8}
_MODES = {
    **_COMPARISONS,
    **{name + "u": mask | 8 for name, mask in _COMPARISONS.items()},
    "rni": 1,
    "rzi": 2,
    "rmi": 3,
    "rpi": 4,
}
_SPACES = {"shared": 1, "param": 2}
_RENAMED = {"bar_warp": "warp_barrier", "bar": "barrier", "ret": "bra", "cvta": "mov"}
# Modifiers that make another operation.
_VARIANTS = {"hi", "wide", "l", "r", "shiftamt", "idx", "bfly", "ballot", "any", "warp"}
_MOST_GUARDED, _UNGUARDABLE = 7, re.compile("bra|bar|ret|trap|shfl|vote|div|rem|rcp|sqrt")
_STATEMENT = re.compile(r"(?:@(!?)(%?\w+)\s+)?([a-z][\w.:]*)\s*(.*)", re.DOTALL)


@functools.cache
def interpreter():
    folder = Path(__file__).parent
    sources = "".join(x.read_text() for x in sorted(folder.glob("*.h")))
    options = [
        "-O2",
        "-ftree-vectorize",
        "-march=native",
        "-fno-math-errno",
        "-fwrapv",
        "-ffp-contract=off",
        f"-I{folder}",
    ]
    text = (folder / "interpreter.cpp").read_text()
    library = ctypes.CDLL(str(emulator.build(text, options, sources)))
    library.run.restype = library.operation_names.restype = ctypes.c_char_p
    return library


def _operation(name, modifiers):
    if name == "cvta" and "shared" in modifiers:
        return "cvta_to_shared" if "to" in modifiers else "cvta_shared"
    name = "_".join([name, *(x for x in modifiers if x in _VARIANTS)])
    return _RENAMED.get(name, name)


def _predicate_short_branches(statements, labels):
    """As the assembler does, guards a few plain instructions in place of branching over them."""
    targets = {
        labels[rest.strip()] for _, _, opcode, rest in statements if opcode.startswith("bra")
    }
    for place, (negated, guard, opcode, rest) in enumerate(statements):
        if opcode != "bra" or not guard:
            continue
        skipped = range(place + 1, labels[rest.strip()])
        is_plain = all(
            i not in targets
            and not statements[i][1]
            and not _UNGUARDABLE.match(statements[i][2])
            and guard + "," not in statements[i][3]
            for i in skipped
        )
        if is_plain and 0 < len(skipped) <= _MOST_GUARDED:
            statements[place] = "", None, "mov.b32", "_, 0"
            for i in skipped:
                statements[i] = "" if negated else "!", guard, *statements[i][2:]


def _rejoins(code, traps):
    """For each branch, the first instruction that all paths from it to the end pass."""
    branches = {i: x for i, x in enumerate(code) if x["target"] >= 0}
    end = len(code)
    starts = sorted(
        {0, end, *(i + 1 for i in (*branches, *traps)), *(x["target"] for x in branches.values())}
    )
    backwards = networkx.DiGraph()
    for first, following in pairwise(starts):
        branch = branches.get(following - 1)
        if branch is not None:
            backwards.add_edge(branch["target"], first)
        if following - 1 not in traps and (branch is None or branch["guard"]):
            backwards.add_edge(following, first)
    dominators = networkx.immediate_dominators(backwards, end)
    return {
        following - 1: dominators.get(first, end)
        for first, following in pairwise(starts)
        if following - 1 in branches
    }


class Kernel:
    """One entry point. `uses` has the machine instructions of each step, by pipe."""

    def __init__(self, text, entry):
        self._numbers = {name: i for i, name in enumerate(_SPECIAL)}
        self._constants = [0] * len(_SPECIAL)
        self._tables = {
            name: np.array([*map(int, values.split(",")), *[0] * int(size)], np.uint8)
            for name, size, values in re.findall(r"\.b8 (\w+)\[(\d+)\] = \{(.*?)\}", text)
        }
        body = re.search(
            rf"\.entry {entry}\(.*?\n\{{\n(.*?)\n\}}\s*?\n(?!\s*[\w@%${{]|\t)",
            text + "\n.",
            re.DOTALL,
        )[1]
        if ".local" in body or "call" in body:
            raise ValueError(f"{entry} has a stack or calls a function, which the model leaves out")
        labels, statements = {}, []
        for part in re.sub(r"//.*", "", body).split(";"):
            labels.update(dict.fromkeys(re.findall(r"(\$\w+):", part), len(statements)))
            if found := _STATEMENT.match(re.sub(r"^(\$\w+:|[\s{}])*", "", part)):
                statements.append(found.groups())
        labels[""] = len(statements)  # where `ret` goes
        _predicate_short_branches(statements, labels)
        names = interpreter().operation_names().decode().split()
        self._operations = {name: i for i, name in enumerate(names)}
        steps, self.costs = zip(*(self._decoded(labels, *x) for x in statements), strict=True)
        traps = {i for i, x in enumerate(statements) if x[2] == "trap" and not x[1]}
        for place, rejoin in _rejoins(steps, traps).items():
            steps[place]["rejoin"] = rejoin
        self.statements = statements
        self.code = np.array(
            [tuple(x.get(name, 0) for name in _INSTRUCTION.names) for x in steps], _INSTRUCTION
        )
        self.constants = np.array(self._constants, np.uint64)
        self.uses = np.array([x.uses() for x in self.costs])

    def timed_for(self, card):
        """The code. A warp has a quarter of each pipe of its multiprocessor."""
        code, cycles = self.code.copy(), np.array([4 * 32 / card.lanes[x] for x in PIPES])
        code["issue"] = (self.uses * cycles).max(axis=1)
        code["latency"] = np.maximum([x.latency for x in self.costs], code["issue"])
        return code

    def _register(self, name):
        """An immediate value or a symbol's address gets a register that holds it."""
        if name not in self._numbers:
            value = 0
            if name in self._tables:
                value = self._tables[name].ctypes.data
            elif name[:2] in ("0f", "0d"):
                value = int(name[2:], 16)
            elif name[0] in "-0123456789":
                value = int(name.rstrip("U"), 0) % 2**64
            self._numbers[name] = len(self._constants)
            self._constants.append(value)
        return self._numbers[name]

    def _decoded(self, labels, negated, guard, opcode, rest):
        name, *modifiers = opcode.split(".")
        operation = _operation(name, modifiers)
        types = [x for x in (re.sub(r"^b(?=\d)", "u", x) for x in modifiers) if x in _TYPES]
        operands = [re.findall(r"[^\s,{}|]+", x) for x in re.findall(r"\{.*?\}|[^\s,]+", rest)]
        step = {
            "guard": self._register(guard) if guard else 0,
            "negated": bool(negated),
            "target": -1,
        }
        if operation == "bra":
            step["target"], operands = labels[rest.strip()], []
        if operation == "mov" and max(map(len, operands)) == 2:
            operation = "unpack" if len(operands[0]) == 2 else "pack"
            types = [f"u{int(types[0][1:]) // 2}"]
        if operation in ("ld", "st"):
            (address,), values = operands if operation == "st" else operands[::-1]
            base, _, offset = address.strip("[]").partition("+")
            step |= {"offset": int(offset or 0), "count": len(values)}
            operands = [[], [base], values] if operation == "st" else [values, [base]]
        elif operation.endswith("barrier") or not operands:
            operands = [[], *operands]
        out, given = [[self._register(x) for x in y] for y in (operands[0], chain(*operands[1:]))]
        step |= {
            "operation": self._operations[operation],
            "type": _TYPES.index(types[0]) if types else 0,
            "source_type": _TYPES.index(types[-1]) if types else 0,
            "mode": next((_MODES[x] for x in modifiers if x in _MODES), 0),
            "space": next((_SPACES[x] for x in modifiers if x in _SPACES), 0),
            "out": (*out, 0, 0, 0, 0)[:4],
            "in": (*given, 0, 0, 0, 0, 0)[:5],
        }
        # Parameters are operands of machine instructions, and need no load.
        return step, Cost() if "param" in modifiers else cost_of(operation, types)
