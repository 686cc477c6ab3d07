"""The flags of a climb in the bond dimension."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class AtMaxChi(Flag):
    tolerance: float
    chi: int

    wording = "the error exceeds {tolerance:g}; limited by max_chi, at chi = {chi}"
