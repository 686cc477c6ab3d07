"""The table of the paper's claims beside what was measured, in Markdown."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from benchmarks.paper import errata, measures
from benchmarks.paper.results import Rows

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Claim(NamedTuple):
    claim: str
    measured: str
    job: str


def table(results: Mapping[str, Rows], fine_step_seconds: float) -> str:
    claims = [*_compression(results), *_evolution(results, fine_step_seconds), *_sampling(results), *_further(results)]
    lines = [
        f"| {claim} | {_powers_of_ten(measured)} | {f'`{job}`' if job else ''} |" for claim, measured, job in claims
    ]
    return "\n".join(["| The paper says | Measured | Job |", "|---|---|---|", *lines])


def _compression(results: Mapping[str, Rows]) -> Iterator[Claim]:
    found = measures.compression(results["compression"])
    for claim, measured in (
        ("A Gibbs distribution is exact at χ = 2", "error {at_start:.0e} at t = 0"),
        ("Compression errors start to fall before the ramp ends", "for χ ≥ 2, all peak by ht = {latest_peak:g}"),
        (
            "They then decay exponentially, in a time of order 1/h",
            "at χ = 2, in {decay_time_M:.1f}/h for e^M and {decay_time_2W:.1f}/h for e^{{−2βW}}",
        ),
        ("From χ = 4, compression is nearly exact at all times", "largest error {from_chi_4:.1e}"),
        (
            "χ = 2 is exact at all times for e^{−βW}, but not for its square",
            "largest errors {exp_W_at_chi_2:.0e} and {exp_2W_at_chi_2:.0e}",
        ),
    ):
        yield Claim(claim, measured.format(**found), "compression")


def _evolution(results: Mapping[str, Rows], fine_step_seconds: float) -> Iterator[Claim]:
    found = measures.convergence(results["convergence"])
    measured = (
        "{decades_per_chi_M:.2f} decades per unit of χ for e^M, unevenly; {decades_per_chi_2W:.2f} for e^{{−2βW}}"
    )
    yield Claim("TEBD converges about exponentially in χ", measured.format(**found), "convergence")
    measured = "from χ = 5, errors of at most {from_chi_5_M:.0e} for e^M and {from_chi_5_2W:.0e} for e^{{−2βW}}"
    yield Claim("It has converged acceptably by χ = 5", measured.format(**found), "convergence")

    measured = (
        "ε₃ = {per_site:.1e} (N + {ends:.0f}) (hδt)^{power:.2f}; in the default scheme {default_scheme:.0e} at most"
    )
    yield Claim("ε₃ ∝ N δt²", measured.format(**measures.step_error(results["step-error"])), "step-error")

    (error,) = measures.jarzynski_error(results["fine-step"])
    yield Claim("χ = 2 and hδt = 10⁻⁴ give ε₃ ≈ 10⁻⁶", f"**{error:.1e}**", "fine-step")
    yield Claim("That run takes under an hour", f"{fine_step_seconds:.0f} s on one core", "fine-step")


def _sampling(results: Mapping[str, Rows]) -> Iterator[Claim]:
    found = measures.growth(results["growth"])
    measured = "as e^{{cN}}, with c = {rate_M:.3f} for e^M, {rate_W:.3f} for e^{{−βW}} and {rate_2W:.3f} for e^{{−2βW}}"
    yield Claim("Variance over mean squared grows exponentially with N", measured.format(**found), "growth")
    yield Claim("v₃ ≈ 10¹¹", f"**{found['v3']:.2e}**", "growth")

    found = measures.cost(results["cost"])
    for claim, measured in (
        (
            "Sampling to 10⁻⁶ would take about 10¹⁷ paths",
            "v₃/ε = {samples_paper:.1e}, but that error needs v₃/ε² = **{samples:.1e}**",
        ),
        (
            "To keep up, a path would have to take about 10⁻¹³ s",
            "**{break_even_seconds:.0e} s** ({break_even_seconds_paper:.0e} s by v₃/ε), as the tensor network takes "
            "{reference_seconds:.2g} s; a path takes {seconds_per_path:.0e} s",
        ),
    ):
        yield Claim(claim, measured.format(**found), "cost")


def _further(results: Mapping[str, Rows]) -> Iterator[Claim]:
    found = measures.conditional(results["conditional"])
    for claim, measured in (
        ("χ = 3 is enough on 64 × 64", "⟨e^{{−βW}}⟩ given S is within {chi_3_error:.0e} of that at χ = 12"),
        ("14,790 paths give P(S, t) to better than 1/√14790 = 0.008", "standard error at most {sampling_error:.0e}"),
        ("That quench is irreversible", "r_S(τ) = {final_ratio:.4f} ± {final_ratio_error:.4f}, not 1"),
    ):
        yield Claim(claim, measured.format(**found), "conditional")
    coupling = errata.coupling_of_printed_tensors(1.0)
    yield Claim(
        "The supplement's tensors give the Gibbs distribution", f"they give **βJ = {coupling:.3f}** for βJ = 1", ""
    )
    ratio, error = errata.frozen_rate_jarzynski(tau=1.0)
    measured = (
        f"not in general: for one spin and hτ = 1, ⟨e^{{−βW}}⟩ is **{ratio:.3f} ± {error:.3f}** of its true value"
    )
    yield Claim("Freezing the rates between jumps does no harm on 64 × 64", measured, "")


def work_summary(results: Mapping[str, Rows]) -> str:
    found = measures.work(*(results[f"work-{name}"] for name in ("forward", "reverse", "sampled")))
    lines = (
        "| The work distribution | Measured |",
        "|---|---|",
        "| Decades covered: forward, reverse, and by sampling | {decades_forward:.0f}, {decades_reverse:.0f} and "
        "{decades_sampled:.0f} |",
        "| Largest misfit of Crooks' relation, in ln p | {crooks_largest:.1e} |",
        "| Largest ratio of that misfit to the reported error | {crooks_in_errors:.2f} |",
        "| Largest distance of a reliable sampled point, in standard errors | {sampling_in_errors:.1f} |",
    )
    return _powers_of_ten("\n".join(lines).format(**found))


def _powers_of_ten(text: str) -> str:
    """4.4e+09 as 4.4 × 10⁹."""
    return re.sub(r"(?<=\d)e([+-]\d+)", lambda power: f" × 10{str(int(power[1])).translate(_SUPERSCRIPTS)}", text)
