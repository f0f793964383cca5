"""The machine instructions that ptxas makes of a kernel, and how deep in loops each lies."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import triton

from gpu_model.cache import cached, output_of

PIPES = {
    "special": "MUFU I2F F2I F2F FRND POPC FLO BREV",
    "fma": "FFMA FMUL FADD IMAD",
    "alu": "IADD3 LOP3 PLOP3 ISETP FSETP FSET SEL FSEL IMNMX FMNMX SHF LEA PRMT IABS SGXT MOV P2R R2P",
    "exchange": "SHFL LDS STS LDSM STSM ATOMS REDUX VOTE",
    "barrier": "BAR",
}
PIPE_OF = {opcode: pipe for pipe, opcodes in PIPES.items() for opcode in opcodes.split()}


def loop_depths(followers: Sequence[Sequence[int]]) -> list[int]:
    """How many loops surround each instruction."""
    predecessors, latches = collections.defaultdict(list), collections.defaultdict(list)
    stack, is_open = [(0, iter(followers[0]))], {0: True}
    while stack:
        node, rest = stack[-1]
        if (following := next(rest, None)) is None:
            is_open[stack.pop()[0]] = False
            continue
        predecessors[following].append(node)
        if following not in is_open:
            is_open[following] = True
            stack.append((following, iter(followers[following])))
        elif is_open[following]:
            latches[following].append(node)
    depths = [0] * len(followers)
    for head, pending in latches.items():
        body = {head}
        while pending:
            if (node := pending.pop()) not in body:
                body.add(node)
                pending += predecessors[node]
        for node in body:
            depths[node] += 1
    return depths


def successors(index: int, guarded: bool, target: int | None, ends: bool) -> list[int]:
    return [index + 1] * (guarded or (target is None and not ends)) + ([] if target is None else [target])


class _MachineInstruction(NamedTuple):
    """A call has its subroutine's ``opcodes`` too."""

    opcodes: list[str]
    line: int
    guarded: bool
    target: str


def machine_code(ptx: str) -> tuple[list[_MachineInstruction], list[int]]:
    """The kernel's instructions and their loop depths."""

    def disassemble(path: Path) -> None:
        source, cubin, tools = path.with_suffix(".ptx"), path.with_suffix(".cubin"), triton.knobs.nvidia
        source.write_text(ptx.replace(".address_size 64", '.address_size 64 .pragma "nounroll";'))
        target = re.findall(r"\.target (\w+)", ptx)[0]
        ptxas = tools.ptxas_blackwell if re.match(r"sm_\d{3}", target) else tools.ptxas
        output_of(ptxas.path, "-lineinfo", "--gpu-name", target, source, "-o", cubin)
        path.write_text(output_of(tools.nvdisasm.path, "--print-code", "--print-line-info-ptx", cubin))

    kernel, *subroutines = re.split(r"^(\$\S+):$", cached(ptx, ".sass", disassemble).read_text(), flags=re.MULTILINE)
    pattern = r"/\*\w{4,}\*/\s+(@\S+)?\s*(\w+)[^;`]*(?:`\((\S+)\))?"
    called = {
        name: [found[1] for found in re.findall(pattern, text) if found[1] != "NOP"]
        for name, text in zip(subroutines[::2], subroutines[1::2])
    }
    machine: list[_MachineInstruction] = []
    labels: dict[str, int] = {}
    line, stretch = 0, 0
    for text in kernel.splitlines():
        if text.endswith(":"):
            labels[text[:-1]] = stretch = len(machine)
        elif place := re.search(r"//## File .*, line (\d+)", text):
            line = int(place[1])
        elif found := re.search(pattern, text):
            guard, opcode, target = found.groups("")
            machine.append(_MachineInstruction([opcode, *called.get(target, [])], line, bool(guard), target))
            if "slowpath" in target:
                for instruction in machine[stretch:]:
                    instruction.opcodes.clear()
            stretch = len(machine) if opcode == "BRA" else stretch
    followers = [
        successors(index, guarded, labels.get(target) if opcodes in (["BRA"], ["CALL"]) else None, opcodes == ["EXIT"])
        for index, (opcodes, _, guarded, target) in enumerate(machine)
    ]
    for instruction in machine:
        instruction.opcodes[:] = [opcode for opcode in instruction.opcodes if opcode != "NOP"]
    return machine, loop_depths([*followers, []])[:-1]
