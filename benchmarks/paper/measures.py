"""The numbers behind each claim, from the rows of one job or a few. They hold at any size of those jobs."""

from typing import NamedTuple

import numpy as np

from benchmarks.paper.results import Rows

Numbers = dict[str, float]
LN_10 = np.log(10)


def slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.polyfit(x, y, 1)[0])


def compression(rows: Rows, tau: float = 10.0) -> Numbers:
    """Errors of a single compression, of ⟨e^M⟩ and ⟨e^{−2βW}⟩ together unless the key says otherwise."""
    curves = [rows.where(name, chi=chi) for name in ("error_M", "error_2W") for chi in rows.distinct("chi") if chi >= 2]
    times = curves[0]["time"]
    late = times >= 1.5 * tau
    decay_times = [-1 / slope(times[late], np.log(c["value"][late])) for c in curves if c["chi"][0] == 2]
    return {
        "at_start": max(curve["value"][0] for curve in curves),
        "latest_peak": max(times[curve["value"].argmax()] for curve in curves),
        "decay_time_M": decay_times[0],
        "decay_time_2W": decay_times[1],
        "from_chi_4": max(curve["value"].max() for curve in curves if curve["chi"][0] >= 4),
        "exp_W_at_chi_2": rows.where("error_W")["value"].max(),
        "exp_2W_at_chi_2": rows.where("error_2W", chi=2)["value"].max(),
    }


def errors_against_largest_chi(rows: Rows, observable: str) -> tuple[np.ndarray, np.ndarray]:
    """Each χ but the largest, and the fractional error there."""
    series = rows.where(observable)
    return series["chi"][:-1], np.abs(np.expm1(series["log_value"][:-1] - series["log_value"][-1]))


def convergence(rows: Rows) -> Numbers:
    numbers = {}
    for name in ("M", "2W"):
        chi, error = errors_against_largest_chi(rows, f"exp_{name}")
        numbers[f"decades_per_chi_{name}"] = -slope(chi, np.log10(error))
        numbers[f"from_chi_5_{name}"] = error[chi >= 5].max()
    return numbers


def growth(rows: Rows) -> Numbers:
    """For each observable, d ln(1 + v)/dN, which is constant if v grows exponentially; and v₃ of the longest chain."""
    numbers = {"v3": rows.where("v_W")["value"][-1]}
    for name in ("M", "W", "2W"):
        series = rows.where(f"v_{name}")
        rates = np.diff(np.log1p(series["value"])) / np.diff(series["size"])
        numbers[f"rate_{name}"], numbers[f"rate_spread_{name}"] = rates[-1], np.ptp(rates) / rates[-1]
    return numbers


def jarzynski_error(rows: Rows) -> np.ndarray:
    """ε₃ = |⟨e^{−βW}⟩ / e^{−βΔF} − 1|, for β = 1."""
    return np.abs(np.expm1(rows.where("exp_W")["log_value"] + rows.where("dF")["value"]))


def step_error(rows: Rows) -> Numbers:
    """The fit ε₃ = per_site·(N + ends)·δt^power for the paper's scheme, and the largest ε₃ of the default one."""
    by_step = rows.where(scheme="supernodes", size=max(rows.distinct("size")))
    by_size = rows.where(scheme="supernodes", dt=max(rows.distinct("dt")))
    sizes, scaled = by_size.where("dF")["size"], jarzynski_error(by_size) / by_size["dt"][0] ** 2
    line = np.polyfit(sizes, scaled, 1)
    return {
        "power": slope(np.log(by_step.where("dF")["dt"]), np.log(jarzynski_error(by_step))),
        "per_site": line[0],
        "ends": line[1] / line[0],
        "off_the_line": np.abs(np.polyval(line, sizes) / scaled - 1).max(),
        "default_scheme": jarzynski_error(rows.where(scheme="sweep")).max(),
    }


def cost(rows: Rows) -> Numbers:
    """For the longest chain, but for the growth of the count of samples."""
    last = rows.where(size=max(rows.distinct("size")))
    powers = ("samples", "samples_paper", "break_even_seconds", "break_even_seconds_paper", "core_seconds")
    return {
        "samples_rate": slope(rows["size"], rows["log10_samples"] * LN_10),
        **{name: last.only(name) for name in ("seconds_per_path", "reference_seconds")},
        **{name: 10 ** last.only(f"log10_{name}") for name in powers},
    }


def conditional(rows: Rows) -> Numbers:
    low, high = (rows.where(chi=chi) for chi in rows.distinct("chi"))
    return {
        "chi_3_error": np.abs(np.expm1(low.where("exp_W")["log_value"] - high.where("exp_W")["log_value"])).max(),
        "sampling_error": low.where("up")["error"].max(),
        "final_ratio": low.where("ratio")["value"][-1],
        "final_ratio_error": low.where("ratio")["error"][-1],
    }


class Misfit(NamedTuple):
    """A difference of logarithms that should vanish at each w, and its reported error."""

    w: np.ndarray
    difference: np.ndarray
    error: np.ndarray

    @property
    def worst(self) -> float:
        return float(np.max(np.abs(self.difference) / self.error))


def crooks(forward: Rows, reverse: Rows) -> Misfit:
    """ln p_F(w) − ln p_R(−w − βσ²) − β(w − ΔF) − β²σ²/2 for β = 1, with σ² read from how the two grids pair up."""
    there, back = forward.where("density"), reverse.where("density")
    w = there["at"]
    (blur,) = set(-(w + back["at"][::-1]))
    expected = w - forward.where("dF").only("value") + blur / 2
    difference = there["log_value"] - back["log_value"][::-1] - expected
    return Misfit(w, difference, there["log_error"] + back["log_error"][::-1])


def against_sampling(forward: Rows, sampled: Rows) -> Misfit:
    """Wherever the sampled density is reliable."""
    drawn = sampled.where("density", reliable=True)
    there = Rows([row for w in drawn["at"] for row in forward.where("density", at=w).rows])
    return Misfit(
        drawn["at"], drawn["log_value"] - there["log_value"], np.hypot(drawn["log_error"], there["log_error"])
    )


def work(forward: Rows, reverse: Rows, sampled: Rows) -> Numbers:
    relation, sampling = crooks(forward, reverse), against_sampling(forward, sampled)
    return {
        "decades_forward": np.ptp(forward.where("density")["log_value"]) / LN_10,
        "decades_reverse": np.ptp(reverse.where("density")["log_value"]) / LN_10,
        "decades_sampled": np.ptp(sampled.where("density", reliable=True)["log_value"]) / LN_10,
        "crooks_largest": np.abs(relation.difference).max(),
        "crooks_in_errors": relation.worst,
        "sampling_in_errors": sampling.worst,
    }
