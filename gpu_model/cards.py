"""The devices that can be modelled."""

from typing import NamedTuple


class Card(NamedTuple):
    """Peak rates and limits.

    Attributes:
        per_sm: warp instructions, or passes, in each clock.
        l2, atomic: the whole card's sectors in each clock.
        warps, blocks, shared, registers: what one SM holds at once.
        miss_clocks: the wait for a load that misses L1.
        launch: the seconds that each launch adds.
    """

    name: str
    capability: int
    sms: int
    hertz: float
    per_sm: dict[str, float]
    l2: int
    atomic: int
    bytes_per_second: float
    warps: int
    blocks: int
    shared: int
    registers: int = 65536
    miss_clocks: int = 200
    launch: float = 3e-6


A100 = Card(
    name="A100",
    capability=80,
    sms=108,
    hertz=1.41e9,
    per_sm={"issue": 4, "alu": 2, "fma": 2, "special": 0.5, "l1": 1},
    l2=160,
    atomic=80,
    bytes_per_second=1.555e12,
    warps=64,
    blocks=32,
    shared=164 * 1024,
)
