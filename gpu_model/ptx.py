"""Reading the text of PTX into statements that the executor knows."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import triton

# Qualifiers that change nothing where one warp runs at a time, and rounding is to the nearest.
_IGNORED = re.compile(r"rn|[vx]\d|sync|aligned|uni|relaxed|acquire|release|acq_rel|gpu|cta|sys|nc|c[agsv]|L[12]::.*")
STATEMENT = re.compile(r"(?:^|(?<=[;{]))\s*(?:@(\S+)\s+)?([a-z][\w.:]*)([^;]*);")
OPERAND = re.compile(r"\{[^}]*\}|[^,\s][^,]*")
TRITON = Path(triton.__file__).parent


class Statement(NamedTuple):
    """``operands`` has a list for each, since it may be a vector. ``line`` is in the PTX, ``origin`` in the source."""

    guard: str
    opcode: str
    operands: list[list[str]]
    line: int
    origin: str


def handler_name(opcode: str) -> str:
    parts = [part for part in opcode.replace("::cta", "").split(".") if not _IGNORED.fullmatch(part)]
    parts = [re.sub(r"^b(\d+)$", r"u\1", part) for part in sorted(parts, key=lambda part: part == "ftz")]
    name = ".".join(parts)
    name = re.sub(r"^(mov|selp|ld\.\w+|st\.\w+)\.f(\d+)$", r"\1.u\2", re.sub(r"^red\.", "atom.", name))
    name = re.sub(
        r"^(mov|and|or|xor)\.pred$", r"\1.u32", re.sub(r"^ld\.param", "mov", name).replace("mov.u8", "mov.u32")
    )
    return re.sub(r"^cvta(\.to)?\.global", "mov", name)


def simplified(opcode: str, operands: list[list[str]]) -> Iterator[tuple[str, list[list[str]]]]:
    """Two steps serve to split a register, to load into a wider one, and to take the extreme of three values."""
    if opcode.startswith(("min", "max")) and len(operands) == 4:
        yield from ((opcode, [["%spare"], *operands[1:3]]), (opcode, [operands[0], ["%spare"], operands[3]]))
        return
    if opcode.startswith("mov") and len(operands[0]) == 2:
        for half, target in enumerate(operands[0]):
            if target != "_":
                yield f"half{opcode[3:]}", [[target], operands[1], [str(half * int(opcode[-2:]) // 2)]]
        return
    yield opcode.replace("mov", "pack") if opcode.startswith("mov") and len(operands[1]) == 2 else opcode, operands
    if narrow := re.fullmatch(r"ld\..*\.([bus](?:8|16|32))", opcode):
        yield from ((f"cvt.s64.{narrow[1]}", [[name], [name]]) for name in operands[0] if name.startswith("%rd"))


def without_local_memory(ptx: str) -> str:
    """Triton 3.6 packs some flags through a few bytes of local memory. Here each byte becomes a register."""
    if "__local_depot0" not in ptx:
        return ptx

    def load_two_bytes(found: re.Match[str]) -> str:
        target, low = found[1], int(found[2])
        return f"shl.b16 {target}, %local{low + 1}, 8; or.b16 {target}, {target}, %local{low};"

    ptx = re.sub(r"\.local .*__local_depot0\[(\d+)\];", r".reg .b16 %local<\1>;", ptx)
    ptx = re.sub(r"(mov\.b64\s+%SPL|cvta\.local\.u64\s+%SP),.*", "", ptx).replace("[%SP]", "[%SP+0]")
    ptx = re.sub(r"st\.b8\s+\[%SP\+(\d+)\], (%rs\d+);", r"and.b16 %local\1, \2, 255;", ptx)
    return re.sub(r"ld\.b16\s+(%rs\d+), \[%SP\+(\d+)\];", load_two_bytes, ptx)


def bits_of(literal: str) -> int:
    return int(literal[2:], 16) if literal[:2] in ("0f", "0F", "0d", "0D") else int(literal.rstrip("U"), 0)
