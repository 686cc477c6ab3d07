"""Learning a guide in passes: run paths under the last guide, and fit the next to them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.process import Gibbs
from hpcstoch.montecarlo.guided import collective, equations
from hpcstoch.montecarlo.guided.annealing import Chains, start_weights
from hpcstoch.montecarlo.guided.bases import commonest_states, fit_base
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.layout import Layout, layout_of
from hpcstoch.montecarlo.guided.local import Fit, Samples
from hpcstoch.montecarlo.guided.populations import Populations, Schedule
from hpcstoch.montecarlo.guided.resting import growth_at_rest
from hpcstoch.montecarlo.guided.saving import part_of, under
from hpcstoch.montecarlo.guided.target import LEARNED_CYCLES
from hpcstoch.montecarlo.starts.draws import starts_of
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import BULK, Arrays, Slice

if TYPE_CHECKING:
    from hpcstoch.montecarlo.guided.units import Learning

# All of these change only the variance.
_SAMPLED_SITES = 24_000  # of all paths of a pass, within the next two bounds on their number
_FEWEST_PATHS = 4
_MOST_PATHS = 400
_FIRST_SHARES = (0.0, 0.5)  # of the tilt in the first passes, since a fit is only as good as the paths before it
_LOCAL_PASSES = 5
_MOST_ENDLESS_PASSES = 16  # each takes the guide further back, while it still drifts
_OTHER_PASSES = 2  # which only measure the variance, and so the slices that are needed
_NEARLY_PERFECT = 0.05  # a variance of ln weight that no further pass needs to lower
_STATIONS = 16  # times at which configurations are kept
_SWEEPS = 40  # to forget the last pass's starts
_STATION_SECONDS = 0.6
_PATHS_THAT_SHARE = 64  # in a batch at least, over which the working out of rates is spread

_DRAW, _SURVEY, _LAUNCH, _RUN, _FIT, _CONCLUDE = range(6)  # the stages


class Learner:
    """Each stage does a bounded piece of work, and leaves all that the next needs in the state."""

    def __init__(self, unit: "Learning", state: Arrays | None) -> None:
        self._unit = unit
        self._layout = layout_of(unit.target, unit.kind)
        self._target = self._layout.target
        self._state = state or {"stream": unit.stream(), "stage": np.array(_DRAW), "passes": np.array(0)}
        self._stream = self._state["stream"]
        self._cycles = LEARNED_CYCLES if self._target.endless else 1

    def advance(self) -> Slice:
        stages: list[Callable[[], Arrays | None]] = [
            self._draw,
            self._survey,
            self._launch,
            self._run,
            self._fit,
            self._conclude,
        ]
        result = stages[int(self._state["stage"])]()
        if result is not None:
            return Slice({"ran_away": np.array(False)} | result, finished=True)
        return Slice(self._state, finished=False, progress=min(self._passes / _LOCAL_PASSES, 0.9))

    def _go_to(self, stage: int) -> None:
        self._state["stage"] = np.array(stage)

    def _forget(self, name: str) -> None:
        for key in under(name, part_of(self._state, name)):
            del self._state[key]

    @property
    def _passes(self) -> int:
        """That have been run."""
        return int(self._state["passes"])

    @property
    def _share(self) -> float:
        """Of the tilt, in the pass that is being prepared or run."""
        gradual = self._unit.kind == "local" and self._unit.teacher is None and self._passes < len(_FIRST_SHARES)
        return _FIRST_SHARES[self._passes] if gradual else 1.0

    @property
    def _running(self) -> Layout:
        """That of the guide which this pass runs under."""
        teacher = self._unit.teacher
        return layout_of(teacher.target, teacher.kind) if teacher and not self._passes else self._layout

    def _draw(self) -> Arrays | None:
        unit = self._unit
        layout = self._layout
        start = layout.process.start
        wanted = max(_SAMPLED_SITES, 2 * equations.count(layout) if unit.kind == "local" else 0)
        count = int(np.clip(wanted // layout.size, _FEWEST_PATHS, _MOST_PATHS))
        guide = Guide.none(layout)
        if unit.teacher:
            guide = Guide.of(unit.received[0])
            starts = unit.received[0][BULK + "starts"]
        elif unit.origin is not None:
            starts = layout.renaming.forth(unit.origin[np.arange(count) % len(unit.origin)])
        elif isinstance(start, Gibbs):  # settling them will do
            states = np.arange(layout.size) % layout.model.d
            states = states if start.numbers is None else np.repeat(np.arange(layout.model.d), start.numbers)
            starts = self._settled(
                layout, numpy_generator(self._stream).permuted(np.tile(states, (count, 1)), axis=1), guide
            )
        else:
            source = starts_of(layout.process, unit.seed)
            if not source.prepare():
                return None
            starts = source.draw(count, self._stream, source.begin(self._stream))
        self._state |= guide.arrays() | {"starts": np.array(starts, np.int32, order="C")}
        self._go_to(_LAUNCH if layout.coordinate is None else _SURVEY)
        return None

    def _survey(self) -> None:
        state = self._state
        times = collective.survey_times(self._layout)
        tables = list(state.get("surveys", ()))
        if len(tables) < len(times):
            state["surveys"] = np.array(
                [*tables, collective.survey(self._layout, times[len(tables)], state["starts"], self._stream)]
            )
            return
        state |= collective.BirthAndDeath(self._layout, state["surveys"]).guide(0.0).arrays()
        self._go_to(_LAUNCH)

    def _settled(self, layout: Layout, starts: np.ndarray, guide: Guide) -> np.ndarray:
        logs, odds = start_weights(layout, layout.process)
        theta, phi = guide.of_start
        chains = Chains(layout, np.array(starts, np.int32, order="C"), odds, self._stream)
        chains.sweep(_SWEEPS, logs + theta, phi, logs)
        return chains.states

    def _log_guide(
        self, layout: Layout, configurations: np.ndarray, guide: Guide, with_start: bool = False
    ) -> np.ndarray:
        """ln ψ at the start, or ln P₀ψ up to a constant that all guides share."""
        logs, odds = start_weights(layout, layout.process)
        theta, phi = guide.of_start
        return Chains(layout, configurations.astype(np.int32), odds, self._stream).read(theta + with_start * logs, phi)

    def _schedule(self, guide: Guide) -> Schedule:
        if self._target.endless:
            stations = self._cycles * (4 if self._layout.basis.curves else 1)
            return Schedule.of(
                guide, self._cycles, np.linspace(0, self._cycles * self._target.time, stations + 1).tolist()
            )
        breaks = self._target.breaks
        evenly = [
            times[np.linspace(0, len(times) - 1, _STATIONS + 1).round().astype(int)] for times in (guide.grid, breaks)
        ]
        return Schedule.of(guide, 1, np.unique(evenly).tolist())

    def _launch(self) -> None:
        state = self._state
        layout = self._running
        guide = Guide.of(state)
        logs = np.zeros(len(state["starts"]))
        if self._target.anneals:
            state["starts"] = self._settled(layout, state["starts"], guide)
            logs -= self._log_guide(layout, state["starts"], guide)
        schedule = self._schedule(guide)
        populations = Populations.begin(
            layout, guide, schedule, state["starts"], logs, np.zeros(1), self._stream, self._share
        )
        del populations.state["stream"]
        state |= under("run", populations.state) | {"work": np.zeros(2, np.int64)}
        self._go_to(_RUN)

    def _run(self) -> Arrays | None:
        state = self._state
        layout = self._running
        guide = Guide.of(state)
        schedule = self._schedule(guide)
        populations = Populations(
            layout, guide, schedule, part_of(state, "run") | {"stream": self._stream}, self._share
        )
        begun = layout.lookups()
        while populations.step < schedule.steps:
            populations.advance()
            if populations.ran_away:
                return {"ran_away": np.array(True)}
            if self._target.endless and populations.step == schedule.step_at(self._target.time):
                populations.normalise()
            if layout.seconds(layout.lookups() - begun).sum() > self._unit.slice_seconds:
                break
        state["work"] = state["work"] + layout.lookups() - begun
        state["run/step"] = np.array(populations.step)
        if populations.step == schedule.steps:
            self._end_pass(populations, guide)
        return None

    def _end_pass(self, populations: Populations, guide: Guide) -> None:
        state = self._state
        (top,), (weights,), (variance,) = populations.weights()
        whole_tilt = self._share == 1 and populations.layout is self._layout
        if self._target.endless:
            variance *= self._cycles / (self._cycles - 1)
            state["starts"] = populations.paths.states.copy()
        state["variance"] = np.array(variance if weights.any() else np.inf)
        state["log"] = np.array(top + np.log(weights.mean()) if weights.any() else -np.inf)
        state["courses"] = populations.courses[weights > 0]
        state["jumps"] = populations.paths.ledger[:, t.JUMPS].mean()
        state["samples"] = populations.state["frames"]
        state["sample_times"] = np.array(populations.schedule.frames)
        state["passes"] = np.array(self._passes + 1)
        self._forget("run")
        if whole_tilt and self._has_learned():
            self._go_to(_CONCLUDE)
        elif self._unit.kind == "local":
            self._go_to(_FIT)
        else:
            per_cycle = variance / self._cycles
            model = collective.BirthAndDeath(self._layout, state["surveys"]) if "surveys" in state else None
            state |= (model.guide(per_cycle) if model else Guide.none(self._layout, per_cycle)).arrays()
            self._go_to(_LAUNCH)

    def _has_learned(self) -> bool:
        variance = float(self._state["variance"])
        if self._unit.kind != "local":
            return self._passes >= _OTHER_PASSES or variance < 1
        if variance < _NEARLY_PERFECT:
            return True
        drifts = self._target.endless and self._state["drift"] * self._cycles * self._target.time > variance / 4
        return self._passes >= (_MOST_ENDLESS_PASSES if drifts else _LOCAL_PASSES)

    def _fit(self) -> None:
        state = self._state
        layout = self._layout
        variance = float(np.nan_to_num(state["variance"], posinf=0.0))
        samples = Samples(state["sample_times"], state["samples"], variance, float(state["jumps"]))
        if "fit/knots" in state:
            fit = Fit(layout, self._share, samples, part_of(state, "fit"))
        else:  # an endless guide goes on from where the last one began
            goes_on = self._target.endless and not (self._unit.teacher and self._passes == 1)
            fit = Fit.begin(
                layout, self._share, samples, Guide.of(state).of_start[0] if goes_on else np.zeros(layout.features.size)
            )
        spent = 0.0
        while not fit.done and spent <= self._unit.slice_seconds:
            spent += fit.station(numpy_generator(self._stream), _STATION_SECONDS)
        if not fit.done:
            state |= under("fit", fit.state())
            return
        self._forget("fit")
        state |= fit.guide().arrays() | {"drift": np.array(fit.drift)}
        self._go_to(_LAUNCH)

    def _conclude(self) -> Arrays:
        state = self._state
        layout = self._layout
        guide = Guide.of(state)
        starts = state["starts"]
        rivals = None if self._unit.rivals is None else layout.renaming.forth(self._unit.rivals)
        walking, filling = layout.seconds(state["work"]) / len(starts)
        log = float(state["log"])
        if self._target.anneals:
            log += self._log_guide(layout, commonest_states(starts)[None], guide, with_start=True)[0]
        result = {
            "variance": state["variance"],
            "courses": state["courses"],
            "seconds": np.array(walking + filling * min(1, len(starts) / _PATHS_THAT_SHARE) ** 0.5),
            "log": np.array(log / max(self._cycles - 1, 1)),
            BULK + "starts": starts,
        }
        if isinstance(self._unit.kind, int) and self._target.endless:
            coordinates = layout.coordinates(layout.paths(starts).sums)[:, self._unit.kind]
            result["gap"] = np.array(collective.BirthAndDeath(layout, state["surveys"]).gap(coordinates))
        if self._unit.origin is not None and self._target.endless:
            origin = layout.renaming.forth(self._unit.origin[:1])[0]
            result["at_rest"] = np.array(growth_at_rest(layout, origin, numpy_generator(self._stream)))
        return result | guide.arrays() | fit_base(layout, guide, starts, rivals, self._stream)
