"""The cost of sampling, laid out for reading."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from hpcstoch.analysis.tables import write_rows

_COUNTS = (("", "v/eps^2"), ("_paper", "v/eps"))
_PROJECTED = {
    "samples": "log10_samples",
    "core-years": "log10_core_years",
    "wall seconds": "log10_wall_seconds",
    "s/path to tie": "log10_break_even_seconds",
    "speed-up": "log10_speedup",
}
_LEGEND = """
v/eps^2  the paths that a relative standard error eps needs
v/eps    the count of Johnson et al., Phys. Rev. Lett. 114, 090602 (2015)
Wall time is on {cores} core(s). The spread is between quartiles, over {ranks} rank(s).
"""


def write_cost_table(rows: Sequence[Mapping[str, Any]], swept: Sequence[str], stream: TextIO) -> None:
    """First what was measured, and then what follows from it by each count."""
    measured, projected = [], []
    for row in rows:
        which: dict[str, Any] = {name: row[name] for name in (*swept, "observable")}
        seconds, method = row["reference_seconds"], row["reference_method"] or "given"
        measured.append(
            which
            | {"time": row["time"], "v": power_of_ten(row["log10_variance"]), "eps": row["target_error"]}
            | {"s/path": f"{row['seconds_per_path']:.3g}", "spread": f"{row['seconds_per_path_spread']:.1e}"}
            | {"reference s": None if seconds is None else f"{seconds:.3g} ({method})", "note": row["note"]}
        )
        for suffix, count in _COUNTS:
            figures = {title: power_of_ten(row[name + suffix]) for title, name in _PROJECTED.items()}
            projected.append(which | {"count": count} | figures)
    write_rows(measured, "table", stream)
    stream.write("\n")
    write_rows(projected, "table", stream)
    stream.write(_LEGEND.format(cores=rows[0]["cores"], ranks=rows[0]["ranks"]))
    if any(row["reference_seconds"] is None for row in rows):
        stream.write("No solver gives this average without sampling; for a speed-up, give --reference-seconds.\n")


def power_of_ten(log10: float | None) -> str | None:
    """10^log10 to two digits, however large."""
    if log10 is None:
        return None
    whole = math.floor(log10)
    digits, carry = f"{10 ** (log10 - whole):.1e}".split("e")
    return f"{digits}e{whole + int(carry):+03d}"
