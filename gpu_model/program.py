"""One compiled kernel, decoded for the executor."""

import collections
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import triton

from gpu_model.cache import cached, output_of
from gpu_model.executor import BARRIER, BRANCH, COLLECTIVE, COUNTS, EXIT, INSTRUCTION, PLAIN, SPECIAL, executor
from gpu_model.machine_code import PIPE_OF, PIPES, loop_depths, machine_code, successors
from gpu_model.ptx import OPERAND, STATEMENT, TRITON, Statement, bits_of, handler_name, simplified, without_local_memory

# Clocks until a result can be used, by the start of the instruction's name.
LATENCIES = {
    "mov|pack": 0,
    r"ld\.global": 33,
    "ld|atom|shfl|redux": 23,
    r"(div|rem)\.[su]": 80,
    "div|sqrt|rcp|rsqrt|ex2|lg2": 30,
    "cvt.*f32|popc|clz": 14,
    "bra|bar": 10,
    "": 4,
}


class Program:
    """One compiled kernel, decoded for the executor, with the machine instructions that each statement stands for."""

    def __init__(self, name: str, compiled: Any) -> None:
        self.name, self.metadata, ptx = name, compiled.metadata, without_local_memory(compiled.asm["ptx"])
        self._read(ptx)
        self._assign_rows(ptx)
        self.code = np.array([self._encode(statement) for statement in self.statements], INSTRUCTION)
        self._compiled, self._is_weighed = compiled, False

    def weigh(self) -> None:
        """Prepares the costs. That needs the machine code, and takes about as long as compiling did."""
        if self._is_weighed:
            return
        compiled, self._is_weighed = self._compiled, True
        self._match_machine_code(compiled.asm["ptx"])
        np.add.at(self.code["slots"], self.anchors, 1)
        cubin = cached(compiled.hash, ".cubin", lambda path: path.write_bytes(compiled.kernel))
        usage = output_of(triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin)
        self.registers, self.spilled = (int(re.findall(rf"{key}:(\d+)", usage)[0]) for key in ("REG", "STACK"))

    def _read(self, ptx: str) -> None:
        """What comes from Triton's own library, such as a sum, is charged to the line that calls it."""
        files = {number: Path(path) for number, path in re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', ptx)}
        self.statements: list[Statement] = []
        self.labels: dict[str, int] = {}
        origins: dict[str, str] = {}
        start, origin = ptx.index("{", ptx.index(".entry")), ""
        body = ptx[start : ptx.index("\n}", ptx.rindex("ret;"))]
        for number, line in enumerate(body.split("\n"), ptx.count("\n", 0, start) + 1):
            line = line.split("//")[0].strip()
            if place := re.match(r"\.loc\s+((\d+) ([1-9]\d*) \d+)(?:.*inlined_at (.*))?", line):
                own, is_library = f"{files[place[2]].name}:{place[3]}", TRITON in files[place[2]].parents
                origin = origins[place[1]] = origins.get(place[4], own) if is_library else own
            elif line.endswith(":"):
                self.labels[line[:-1]] = len(self.statements)
            for guard, opcode, rest in STATEMENT.findall(line):
                operands = [re.sub(r"[{}\s]", "", operand).split(",") for operand in OPERAND.findall(rest)]
                self.statements += [Statement(guard, *step, number, origin) for step in simplified(opcode, operands)]

    def _assign_rows(self, ptx: str) -> None:
        """First come those that a launch fills: special registers, and two rows for each parameter and literal."""
        self.parameters = [(name, kind) for kind, name in re.findall(r"\.param\s+\.(\w+)[^,)]*?(\w+_param_\d+)", ptx)]
        self.rows, self.literals = {name: row for row, name in enumerate(SPECIAL)}, [0] * len(SPECIAL)
        used = {
            self._address(operand)[0]
            for statement in self.statements
            for operand in itertools.chain(*statement.operands, [statement.guard.lstrip("!") or "0"])
        }
        values = {name: 0 for name, _ in self.parameters} | {"global_smem": 0}
        values |= {name: bits_of(name) for name in sorted(used) if re.match(r"-?\d", name)}
        for name, value in values.items():
            self.rows[name] = len(self.literals)
            self.literals += [value & 0xFFFFFFFF, value >> 32 & 0xFFFFFFFF]
        self.row_count = len(self.literals)
        for kind, name, count in re.findall(r"\.reg\s+\.(\w+)\s+([%\w]+)(?:<(\d+)>)?", ptx + ".reg .b32 %spare"):
            for register in [f"{name}{index}" for index in range(int(count))] if count else [name]:
                if register in used:
                    self.rows[register], self.row_count = self.row_count, self.row_count + 1 + kind.endswith("64")

    @staticmethod
    def _address(operand: str) -> tuple[str, int]:
        base, _, offset = operand.strip("[]").partition("+")
        return base, int(offset or "0", 0)

    def _encode(self, statement: Statement) -> tuple[Any, ...]:
        name, operands, handler, offset = handler_name(statement.opcode), statement.operands, 0, 0
        outputs, inputs = [], []
        if name == "bra":
            kind, offset = BRANCH, self.labels[operands[0][0]]
        elif name == "ret":
            kind = EXIT
        elif name in ("bar", "barrier") and operands == [["0"]]:
            kind = BARRIER
        elif name == "bar.warp":
            kind = COLLECTIVE
        else:
            kind = COLLECTIVE if ".sync" in statement.opcode else PLAIN
            first = 0 if operands and operands[0][0].startswith("[") else 1
            outputs, inputs = operands[0] if first and operands else [], list(itertools.chain(*operands[first:]))
            if not (handler := executor().find_handler(name.encode())):
                raise NotImplementedError(f"{self.name} uses the instruction {statement.opcode}, at {statement.origin}")
            offset = sum(self._address(operand)[1] for operand in inputs)
        try:
            outs, ins = ([self.rows[self._address(operand)[0]] for operand in side] for side in (outputs, inputs))
        except KeyError as error:
            raise NotImplementedError(f"{self.name} uses the operand {error} in {statement.opcode}") from None
        guard = self.rows[statement.guard.lstrip("!")] if statement.guard else -1
        latency = next(clocks for start, clocks in LATENCIES.items() if re.match(start, name))
        sizes, padded = (len(outs), len(ins)), (outs + [0] * (4 - len(outs)), ins + [0] * (5 - len(ins)))
        return handler, offset, kind, guard, statement.guard.startswith("!"), latency, 0, *sizes, *padded

    def _match_machine_code(self, ptx: str) -> None:
        """For each machine instruction: its pipe, the statement that it serves, and one that runs as often."""
        machine, machine_depths = machine_code(ptx)
        own_depths = loop_depths(
            [
                successors(index, guard >= 0, int(offset) if kind == BRANCH else None, kind == EXIT)
                for index, (kind, guard, offset) in enumerate(self.code[["kind", "guard", "offset"]].tolist())
            ]
        )
        lines = [statement.line for statement in self.statements]
        sources = np.searchsorted(lines, [instruction.line for instruction in machine]).clip(max=len(lines) - 1)
        depths, anchors = np.array(machine_depths), sources.copy()
        in_place = depths == np.array(own_depths)[sources]
        stretches = np.cumsum(np.diff(depths, prepend=0) != 0)
        for index in np.flatnonzero(~in_place):
            near = np.flatnonzero(in_place & (stretches == stretches[index]))
            near = near if len(near) else np.flatnonzero(in_place & (depths == depths[index]))
            anchors[index] = sources[near[np.abs(near - index).argmin()]] if len(near) else sources[index]
        owners = [index for index, instruction in enumerate(machine) for _ in instruction.opcodes]
        self.sources, self.anchors = sources[owners], anchors[owners]
        self.pipes = np.array([PIPE_OF.get(opcode, "") for instruction in machine for opcode in instruction.opcodes])


def by_line(program: Program, counts: np.ndarray) -> Iterator[tuple[str, collections.Counter[str]]]:
    origins, numbers = np.unique([statement.origin for statement in program.statements], return_inverse=True)
    issued, served = counts[program.anchors, 0], numbers[program.sources]
    columns = {name: np.bincount(numbers, column, len(origins)) for name, column in zip(COUNTS, counts.T)}
    columns["issue"] = np.bincount(served, issued, len(origins))
    columns |= {pipe: np.bincount(served, issued * (program.pipes == pipe), len(origins)) for pipe in PIPES}
    for index, origin in enumerate(origins):
        yield str(origin), collections.Counter({name: int(column[index]) for name, column in columns.items()})
