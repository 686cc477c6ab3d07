"""Whether a path that has not ended is in a place to wait."""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.montecarlo.splitting.costs import configuration_bytes
from hpcstoch.montecarlo.splitting.kernels.tables import TIME, WATCH
from hpcstoch.montecarlo.splitting.routes import Sample
from hpcstoch.montecarlo.splitting.sampler import Sampler
from hpcstoch.montecarlo.splitting.stages import Script, Stage, Turnout
from hpcstoch.planning.protocol import Arrays

_SAMPLES = 256
_FIRST_STRIDE = 33  # odd, since cold paths alternate between two kinds of configuration
_LEAST_STRIDE = 500  # unless the path ends first: a shorter watch would miss slow changes that are cheap to see
_MOST_SECONDS = 1.5  # of one run, besides what a large lattice needs
_MOST_SWEEPS = 3000
_MOST_CORRELATION = 0.5  # of successive samples, so that a run lasts nearly 200 correlation times
_BLOCKS = 8
_MOST_BLOCK_VARIANCE = 8.0  # over that of independent samples; that correlation alone gives 3
_LEAST_PERIODS = 16
_EXAMPLE_BYTES = 1 << 21


def watch(sampler: Sampler, path: Sample, lengthening: float) -> Script[Arrays]:
    """Follow it in ever longer runs, until one shows no memory. A place must last `lengthening` times as long."""
    process = sampler.process
    examples = min(max(_EXAMPLE_BYTES // configuration_bytes(process), 32), _SAMPLES // 2)
    most_attempts = _MOST_SECONDS / sampler.seconds + _MOST_SWEEPS * process.lattice.size
    stage = Stage(WATCH, _SAMPLES, path, trials=1, stride=_FIRST_STRIDE, shown=examples)
    needed = math.inf
    found = {"ended": np.array(True)}
    while _SAMPLES * stage.stride < most_attempts * lengthening:
        turnout = yield stage
        if len(turnout.stuck):
            return _place(sampler, np.repeat(turnout.states, 2, axis=0), np.repeat(turnout.stuck, 2, axis=0), math.inf)
        if len(turnout.found) < _SAMPLES:
            return found
        duration = float(np.ptp(turnout.times))
        if duration >= _LEAST_PERIODS * (process.model.period or 0.0) and _has_no_memory(sampler, turnout):
            needed = min(needed, stage.stride * lengthening)
            if stage.stride >= needed:
                found = _place(sampler, turnout.states, turnout.readings[:examples], duration)
            if stage.stride >= max(needed, _LEAST_STRIDE):
                return found
        else:
            needed = math.inf
            found = {"ended": np.array(True)}
        last = np.arange(_SAMPLES) == _SAMPLES - 1
        stage = replace(stage, sources=None, chances=last.astype(float), stride=4 * stage.stride - 1)
    return {"ended": np.array(False)}


def _has_no_memory(sampler: Sampler, turnout: Turnout) -> bool:
    layout = sampler.layout
    events = [layout.reading(event.of) for event in sampler.route.question.events]
    series = np.column_stack([turnout.features[:, events], turnout.features[:, layout.size - 2 :]])
    series = series[:, np.ptp(series, axis=0) > 1e-9 * np.abs(series).max(axis=0)]
    series = (series - series.mean(axis=0)) / series.std(axis=0)
    correlation = (series[1:] * series[:-1]).mean(axis=0)
    of_blocks = series.reshape(_BLOCKS, _SAMPLES // _BLOCKS, -1).mean(axis=1).var(axis=0) * _SAMPLES / _BLOCKS
    return bool((correlation < _MOST_CORRELATION).all() and (of_blocks < _MOST_BLOCK_VARIANCE).all())


def _place(sampler: Sampler, states: np.ndarray, readings: np.ndarray, duration: float) -> Arrays:
    question = sampler.route.question
    period = sampler.process.model.period
    return {
        "states": states,
        "counts": readings[:, : len(question.counts)],
        "times": readings[:, TIME] % period if period else np.full(len(states), question.settled),
        "values": readings[:, [sampler.layout.reading(event.of) for event in question.events]],
        "duration": np.array(duration),
    }
