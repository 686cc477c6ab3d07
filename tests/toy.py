"""A solver that does no physics, for testing the batch layer. `python -m tests.toy` is hpcstoch with it as "dmrg".

The environment steers it without changing any unit's identity:
TOY_LOG    a file that gets the line "label slice pid" as each slice starts
TOY_SLEEP  seconds that a slice takes
TOY_HANG   the number of a slice that never ends
TOY_CHECK  seconds that checking a problem takes
TOY_FAIL   the label of a unit that raises, or "plan N" for the plan at size N
TOY_KILL   "label slice signal": the process that reaches that slice sends itself the signal
"""

import os
import sys
import time
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from hpcstoch.cli import main
from hpcstoch.planning.protocol import BULK, Answer, Slice, Solver, StateArray, Unit
from hpcstoch.planning.rows import Row

MODULE = "hpcstoch.tensor.dmrg.solver"


@dataclass(frozen=True, eq=False)
class Walk(Unit):
    """A logistic map, so that a slice done twice or not at all changes every digit of the result."""

    size: int
    block: int
    start: float
    slices: int
    samples: int
    builds_on: tuple[str, ...] = ()

    @property
    def inputs(self):
        return self.builds_on

    @property
    def label(self):
        return f"walk-{self.size}-{self.block}"

    @property
    def cost(self):
        return 1e-3 * self.size * self.slices

    @property
    def memory(self):
        return 1000 * self.size

    def advance(self, state):
        x, done = (self.start, 0) if state is None else (float(state["x"]), int(state["done"]))
        if state is not None:
            state["x"][...] = np.nan  # a slice may change its state in place
        _obey_environment(self.label, done)
        x = (x + sum(array.sum() for result in self.received for array in result.values())) % 1
        for _ in range(50):
            x = 3.99 * x * (1 - x)
        if done + 1 < self.slices:
            return Slice({"x": np.array(x), "done": np.array(done + 1)}, False, (done + 1) / self.slices)
        samples = {BULK + "x": x + np.arange(2.0 * self.samples).reshape(-1, 2)} if self.samples else {}
        return Slice({"x": np.array(x), **samples}, True)


@dataclass(frozen=True, eq=False)
class States(Walk):
    """Arrays of all the shapes and types that a state may have. `slices` is the number of record times."""

    def advance(self, state):
        return Slice({BULK + name: array for name, (_, array) in states(self.size, self.slices).items()}, True)


def states(size, times):
    return {
        "norm": ((), np.array(0.5 * size)),
        "nothing": (("none", "site"), np.zeros((0, size))),
        "occupied": (("site",), np.arange(size) % 2 == 0),
        "configurations": (("configuration", "site"), np.ones((2**size, size), np.uint8)),
        "mode": (("configuration",), np.exp(1j * np.arange(2**size))),
        "tensors": (("site", "left", "time", "right"), np.arange(size * 6.0 * times).reshape(3, times, 2, size).T),
    }


@dataclass(frozen=True)
class Toy(Solver):
    blocks: int = 2
    slices: int = 1
    rounds: int = 1
    samples: int = 0
    chained: bool = False  # each unit reads the results of the round before
    states: bool = False

    def check(self, problem):
        if seconds := os.environ.get("TOY_CHECK"):
            _obey_environment("check", 0)
            time.sleep(float(seconds))

    def warnings(self, problem):
        return ["this would take for ever"] if self.slices * problem.process.lattice.size > 10**6 else []

    def adaptive(self, problem):
        return self.rounds > 1 or self.states

    def plan(self, problem):
        size, mean, history = problem.process.lattice.size, 0.5 + 1e-3 * problem.seed, []
        units = []
        for number in range(self.rounds):
            before = tuple(unit.key for unit in units if self.chained)
            starts = [(mean + 0.6180339887 * (block + 1) + 0.0123 * size) % 1 for block in range(self.blocks)]
            units = [Walk(size, block, start, self.slices, self.samples, before) for block, start in enumerate(starts)]
            mean = sum(float(result["x"]) for result in (yield units)) / len(units)
            history.append((2, number, mean))
            if os.environ.get("TOY_FAIL") == f"plan {size}":
                raise ZeroDivisionError("the plan broke")
        more = {"details": {"blocks": self.blocks}, "history": tuple(history), "method": "toy"}
        rows = [Row.from_value(name, t, mean, 0.01, **more) for name in problem.observables for t in problem.times]
        samples = {"x": [(unit.key, BULK + "x") for unit in units]} if self.samples else {}
        if self.states:
            yield [unit := States(size, 0, 0.0, len(problem.times), 0)]
            for name, (dimensions, _) in states(size, len(problem.times)).items():
                samples[name] = StateArray([(unit.key, BULK + name)], dimensions)
        return Answer(rows, samples)


def _obey_environment(label, done):
    if path := os.environ.get("TOY_LOG"):
        with open(path, "a") as log:
            log.write(f"{label} {done} {os.getpid()}\n")
    if os.environ.get("TOY_FAIL") == label:
        raise FloatingPointError("the walk broke")
    if (kill := os.environ.get("TOY_KILL", "")).startswith(f"{label} {done} "):
        os.kill(os.getpid(), int(kill.split()[-1]))
    while os.environ.get("TOY_HANG") == str(done):
        time.sleep(1)
    if seconds := os.environ.get("TOY_SLEEP"):
        time.sleep(float(seconds))


def forget_solver_fields():
    """The job reader remembers each method's keys, and the toy's are not those of the solver it stands in for."""
    from hpcstoch.jobfile import solver

    solver._fields.cache_clear()


SOLVER_MODULE = SimpleNamespace(Dmrg=Toy, __spec__=None)

if __name__ == "__main__":
    sys.modules[MODULE] = SOLVER_MODULE
    main()
