"""Each claim of docs/paper.md, from the jobs of jobs/paper made smaller."""

import math

import pytest
from click.testing import CliRunner
from PIL import Image

import hpcstoch
from benchmarks.paper import errata, figures, measures
from benchmarks.paper.__main__ import JOBS, main
from benchmarks.paper.results import Rows
from hpcstoch.cli.cost import cost

WORK = {"lattice.size": 10, "time.tau": 2}
SMALLER = {
    "compression": {"time.record": {"from": 0, "to": 20, "step": 1}},
    "convergence": {"lattice.size": 20, "solver.dt": 0.1, "sweep": {"solver.chi": [2, 3, 4, 5, 6, 10]}},
    "variance": {"solver.tolerance": 0.03, "sweep": {"lattice.size": [10, 20], "time.tau": [0.1, 1, 10]}},
    "growth": {"solver.tolerance": 1e-3, "sweep": {"lattice.size": [30, 40, 200]}},
    "step-error": {
        "sweep": {"solver.scheme": ["supernodes", "sweep"], "lattice.size": [20, 30, 60], "solver.dt": [0.2, 0.1]}
    },
    "fine-step": {"solver.dt": 0.1},
    "conditional": {"lattice.size": [16, 16], "time.record": [0, 1, 10], "solver.paths": 1000},
    "work-forward": WORK | {"observables.density.at": [-10, -5, 0, 5, 10]},
    "work-reverse": WORK | {"observables.density.at": [-14, -9, -4, 1, 6]},
    "work-sampled": WORK | {"observables.density.at": [-10, -5, 0, 5, 10], "solver.paths": 20_000},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.fixture(scope="module")
def rows(folder):
    """The rows of a job by its name, computed when first asked for."""

    def computed(name):
        job, output = JOBS / f"{name}.toml", folder / f"{name}.h5"
        if output.exists():
            return Rows.load(output)
        if name == "cost":
            arguments = [str(job), "-o", str(output), "--set", 'sweep={"lattice.size" = [20, 30]}']
            assert CliRunner().invoke(cost, arguments, catch_exceptions=False).exit_code == 0
        else:
            assert hpcstoch.run(job, output, SMALLER[name]).status == 0
        return Rows.load(output)

    return computed


def test_compression_is_exact_in_equilibrium_and_for_exp_work(rows):
    found = measures.compression(rows("compression"))
    assert found["at_start"] < 1e-12
    assert found["exp_W_at_chi_2"] < 1e-9 < 1e-6 < found["exp_2W_at_chi_2"]


def test_compression_errors_are_small_peak_within_the_ramp_and_then_decay(rows):
    found = measures.compression(rows("compression"))
    assert found["from_chi_4"] < 1e-6
    assert 0 < found["latest_peak"] < 10
    assert 1 < found["decay_time_M"] < 3 and 1 < found["decay_time_2W"] < 3


def test_the_papers_tebd_converges_in_chi(rows):
    found = measures.convergence(rows("convergence"))
    assert found["decades_per_chi_M"] > 0.5 and found["decades_per_chi_2W"] > 0.5
    assert found["from_chi_5_M"] < 1e-3 and found["from_chi_5_2W"] < 1e-6


def test_the_step_error_is_linear_in_size_and_quadratic_in_the_step_but_absent_by_default(rows):
    found = measures.step_error(rows("step-error"))
    assert found["power"] == pytest.approx(2, abs=0.01)
    assert found["off_the_line"] < 1e-3 and abs(found["ends"]) < 10
    assert found["default_scheme"] < 1e-10


def test_the_fine_step_run_would_be_far_more_accurate_than_the_paper_says(rows):
    (error,) = measures.jarzynski_error(rows("fine-step"))
    assert 1e-10 < error * (1e-4 / 0.1) ** 2 < 1e-8


def test_variances_grow_exponentially_and_v3_is_not_1e11(rows):
    found = measures.growth(rows("growth"))
    for name in ("M", "W", "2W"):
        assert found[f"rate_{name}"] > 0.02 and found[f"rate_spread_{name}"] < 0.01
    assert found["v3"] == pytest.approx(math.expm1(371.505477137 - 2 * 174.654463741), rel=1e-3)


def test_v3_rises_with_size_and_falls_as_the_ramp_slows(rows):
    small, large = (rows("variance").where("v", size=size)["value"] for size in (10, 20))
    assert (small < large).all() and large[0] > large[1] > large[2]


def test_sampling_needs_exponentially_many_paths_and_more_than_the_paper_counts(rows):
    found = measures.cost(rows("cost"))
    assert found["samples_rate"] == pytest.approx(measures.growth(rows("growth"))["rate_W"], rel=0.1)
    assert found["samples"] == pytest.approx(found["samples_paper"] / 1e-6)
    assert found["break_even_seconds"] == pytest.approx(found["reference_seconds"] / found["samples"], rel=1e-9, abs=0)


def test_on_the_torus_chi_3_is_enough_and_the_quench_is_irreversible(rows):
    found = measures.conditional(rows("conditional"))
    assert found["chi_3_error"] < 1e-3
    assert found["sampling_error"] < 1000**-0.5
    assert found["final_ratio"] == pytest.approx(1.99, abs=0.02)


def test_crooks_relation_holds_and_the_density_matches_sampling(rows):
    found = measures.work(*(rows(f"work-{name}") for name in ("forward", "reverse", "sampled")))
    assert found["crooks_in_errors"] <= 1
    assert found["sampling_in_errors"] < 4


def test_the_supplements_tensors_give_the_wrong_coupling():
    assert errata.coupling_of_printed_tensors(1.0) == pytest.approx(math.log(math.cosh(1)) / 2)


def test_frozen_rates_break_jarzynskis_equality_unless_nothing_has_time_to_jump():
    ratio, error = errata.frozen_rate_jarzynski(tau=1.0)
    assert 1 - ratio > 10 * error
    ratio, error = errata.frozen_rate_jarzynski(tau=1e-6)
    assert abs(1 - ratio) < 4 * error


def test_the_figures_are_drawn_and_the_docs_list_every_claim(rows, folder):
    for job in JOBS.glob("*.toml"):
        rows(job.stem)
    result = CliRunner().invoke(main, [str(folder)], catch_exceptions=False)
    assert result.exit_code == 0 and "warning" not in result.output and "nan" not in result.output
    page = (JOBS.parents[1] / "docs" / "paper.md").read_text(encoding="utf-8")
    claims = [line.split("|")[1] for line in result.output.splitlines() if line.startswith("| ")]
    assert len(claims) > 20 and [claim for claim in claims if f"|{claim}|" not in page] == []
    for name in figures.FIGURES:
        assert f"figures/{name}.png" in page
        with Image.open(folder / f"{name}.png") as picture:
            assert len(picture.getcolors()) > 20
