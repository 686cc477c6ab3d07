"""`exact` against the model checker Storm, on the extinction of a contact process. Needs stormpy.

Each side's time runs from the model's description to the number, so it includes finding the configurations. Storm runs
without its sound methods, which are slower, so it bounds no error of the mean time.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import hpcstoch
from benchmarks.timing import fastest, report

INFECTION = 1.6
EXTINCT = {"all": 0}
# Sites, our observable, Storm's property, how its answer follows from ours, and the speed-up that is meant.
WORK: dict[str, tuple[int, dict[str, Any], str, Any, float]] = {
    "extinction by t = 10": (20, {"kind": "survival", "until": EXTINCT}, 'P=? [F<=10 "extinct"]', lambda x: 1 - x, 5),
    "mean extinction time": (18, {"kind": "passage_time", "until": EXTINCT}, 'T=? [F "extinct"]', float, 3),
}


def ours(sites: int, observable: dict[str, Any], answers: list[float]) -> None:
    # Each run has a rate of its own, far too close to matter, so that none finds its configurations in a cache.
    job = {
        "lattice": {"kind": "chain", "size": sites, "boundary": "periodic"},
        "model": {"kind": "contact", "infection": INFECTION + 1e-13 * len(answers), "recovery": 1.0},
        "initial": {"configuration": 1},
        "time": {"tau": 10.0},
        "observables": {"x": observable},
        "solver": {"method": "exact"},
    }
    answers.append(hpcstoch.solve(job)["x"].item())


def storm(sites: int, formula: str, answers: list[float]) -> None:
    import stormpy

    lines = ["ctmc", "module ring", *(f"x{i} : [0..1] init 1;" for i in range(sites))]
    for i in range(sites):
        infected = f"(x{(i - 1) % sites} + x{(i + 1) % sites})"
        lines.append(f"<> x{i} = 1 -> 1 : (x{i}' = 0);")
        lines.append(f"<> x{i} = 0 & {infected} > 0 -> {INFECTION} * {infected} : (x{i}' = 1);")
    lines += ["endmodule", f'label "extinct" = {" + ".join(f"x{i}" for i in range(sites))} = 0;']
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "ring.sm")).write_text("\n".join(lines))
        program = stormpy.parse_prism_program(os.fspath(path))
    properties = stormpy.parse_properties(formula, program)
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True, environment=stormpy.Environment())
    answers.append(result.get_value(model.initial_states[0]))


if __name__ == "__main__":
    try:
        import stormpy  # noqa: F401
    except ImportError:
        print("stormpy is not installed; it is in the extra `peers`")
        sys.exit()
    for name, (sites, observable, formula, converted, target) in WORK.items():
        own: list[float] = []
        theirs: list[float] = []
        ours(14, observable, [])  # imports and kernels
        seconds, peer = fastest(
            partial(ours, sites, observable, own), partial(storm, sites, formula, theirs), repeats=1
        )
        apart = abs(theirs[0] / converted(own[0]) - 1)
        assert apart < 1e-3, (own, theirs)
        detail = f"{seconds:.2f} s against {peer:.2f} s; the answers differ by {apart:.0e}"
        report(f"Storm's time over ours: {name}, ring of {sites}", peer / seconds, detail, at_least=target)
