"""One stage of paths, run for a given number of attempts at a time."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.model.rule import MOST_SITES
from hpcstoch.montecarlo.kernels.classes import CODE
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.tables import Index, Tables, Walker
from hpcstoch.montecarlo.kernels.tallies import value
from hpcstoch.montecarlo.kernels.walker import (
    attempt_rate,
    begin,
    jump_step,
    jump_width,
    make_jump,
    move_to,
    pick,
    set_state,
    wait_until,
    window_end,
)
from hpcstoch.montecarlo.splitting.kernels.clusters import fill_clusters, fill_droplets, join, leave, turn
from hpcstoch.montecarlo.splitting.kernels.tables import (
    AT_REST,
    DROPLET,
    DROPLET_UNIT,
    DUE,
    FELL,
    LATE,
    PAUSED,
    ROSE,
    SPARED,
    STUCK,
    SURVEY,
    TIME,
    TRIALS,
    UNTIL,
    WATCH,
    Gauges,
    Pool,
    Task,
    Work,
)

DONE = -1
JOURNAL_MARGIN = MOST_SITES  # that one jump changes
_GOING = -1
_MOST_GRANTED = 4096
_MOST_FAVOURED = 0.15  # of the total rate; with more, the weights of a few forced attempts would scatter widely


@kernel
def run_stage(
    tables: Tables,
    walker: Walker,
    gauges: Gauges,
    task: Task,
    sources: Pool,
    found: Pool,
    work: Work,
    stream: np.ndarray,
    stop: int,
) -> int:
    """Until the stage is DONE, a path is STUCK, or it is PAUSED: at `stop` attempts, or by a full journal."""
    return _run(
        by_reference(tables),
        by_reference(walker),
        by_reference(gauges),
        by_reference(task),
        by_reference(sources),
        by_reference(found),
        by_reference(work),
        stream,
        stop,
    )


@bare
def _run(
    tables: Tables,
    walker: Walker,
    gauges: Gauges,
    task: Task,
    sources: Pool,
    found: Pool,
    work: Work,
    stream: np.ndarray,
    stop: int,
) -> int:
    rules = task.rules[0]
    path = work.progress[0]
    begin(tables, walker, work.present, work.readings[TIME], False)
    for count in range(gauges.counts):
        walker.tallies[count] = work.readings[count]
    fill_droplets(gauges.graph, gauges.droplets, walker.states)
    fill_clusters(gauges.graph, gauges.clusters, walker.states)
    status = PAUSED
    while status == PAUSED and path.attempts < stop and not _journal_is_full(work):
        if not path.running:
            filled = rules.mode == TRIALS and 0 < len(work.found) == work.seen[0]
            if filled or path.trials == rules.trials or path.attempts >= rules.attempts:
                status = DONE
                break
            _begin_path(tables, walker, gauges, task, sources, work, stream)
        floor = rules.floor if rules.mode == TRIALS or not path.armed else -math.inf
        gambles = rules.roulette > floor and not path.spared
        floor = rules.roulette if gambles else floor
        level = rules.level if path.armed else math.inf
        outcome = _walk(tables, walker, gauges, task, work, stream, floor, level, stop)
        if outcome == PAUSED:
            continue
        if outcome == FELL and gambles:
            path.spared = uniform(stream) * SPARED < 1
            path.factor *= SPARED * path.spared
            if path.spared:
                continue
        if outcome == DUE:
            _keep(walker, gauges, task, found, work, stream, outcome)
            path.running = rules.mode != WATCH or work.seen[0] < len(work.found)
            path.trials += not path.running
            path.due = path.attempts + rules.stride
        elif outcome == STUCK or (outcome == AT_REST and rules.rest_is_stuck):
            work.outcomes[outcome] += 1
            status = STUCK
        elif rules.mode == TRIALS:
            _end_trial(walker, gauges, task, found, work, stream, outcome)
        else:
            _turn_trunk(walker, gauges, task, found, work, stream, outcome)
    for site in range(len(work.present)):
        work.present[site] = walker.states[site]
    _read(tables, walker, gauges, task.direction)
    for reading in range(len(work.readings)):
        work.readings[reading] = gauges.readings[reading]
    return status


@bare_inline
def _journal_is_full(work: Work) -> bool:
    return 0 < len(work.journal) < work.progress[0].journal_stop + JOURNAL_MARGIN


@bare_inline
def _first_not_below(ordered: np.ndarray, x: float) -> int:
    low = 0
    high = len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


@bare
def _begin_path(
    tables: Tables, walker: Walker, gauges: Gauges, task: Task, sources: Pool, work: Work, stream: np.ndarray
) -> None:
    rules = task.rules[0]
    path = work.progress[0]
    if len(task.cumulative):
        parent = _first_not_below(task.cumulative, (1 - uniform(stream)) * task.cumulative[-1])
    else:
        parent = path.trials % len(sources.readings)
    if len(sources.states):
        _restore(tables, walker, gauges, sources.states[parent])
    else:
        _restore(tables, walker, gauges, sources.numbers[parent])
    time = sources.readings[parent, TIME]
    move_to(tables, walker, walker.states[:0], time)
    for count in range(gauges.counts):
        walker.tallies[count] = sources.readings[parent, count]
    work.tries[parent] += 1
    path.running = True
    path.armed = True
    path.parent = parent
    path.attempts += rules.overhead
    path.age = 0
    path.due = path.attempts
    path.forcing = rules.forced
    path.factor = 1.0 if rules.mode == TRIALS else task.weights[parent]
    path.spared = False
    path.highest = -math.inf
    path.lowest = math.inf
    path.journal_start = path.journal_stop
    path.since = time + rules.burn_in
    path.mark = path.since
    path.until = min(rules.horizon, path.since + rules.duration)
    if rules.haste:
        path.until = min(path.until, time + exponential(stream) / rules.haste)


@bare_inline
def _restore(tables: Tables, walker: Walker, gauges: Gauges, states: np.ndarray) -> None:
    """Blocks that agree are passed over in vector instructions."""
    for block in range(0, len(states), 64):
        stop = min(block + 64, len(states))
        differences = 0
        for site in range(np.uint64(block), np.uint64(stop)):
            differences |= np.int64(states[site]) ^ walker.states[site]
        for site in range(block, stop if differences else block):
            if states[site] != walker.states[site]:
                _note_change(gauges, site, walker.states[site], np.int64(states[site]))
                set_state(tables, walker, site, np.int64(states[site]))


@bare_inline
def _note_change(gauges: Gauges, site: Index, old: Index, new: Index) -> None:
    turned = gauges.droplets.turned
    if len(turned):
        step = np.int64(turned[np.uint64(site), np.uint64(new)]) - np.int64(turned[np.uint64(site), np.uint64(old)])
        if step:
            turn(gauges.graph, gauges.droplets, site, step)
    for kind in range(len(gauges.clusters.states)):
        if old == gauges.clusters.states[kind]:
            leave(gauges.graph, gauges.clusters, kind, site)
        elif new == gauges.clusters.states[kind]:
            join(gauges.graph, gauges.clusters, kind, site)


@bare_inline
def _read(tables: Tables, walker: Walker, gauges: Gauges, direction: np.ndarray) -> float:
    """Take the readings, and return the coordinate."""
    readings = gauges.readings
    kept = len(walker.tallies)
    last = len(readings)
    droplet = gauges.droplets.total[0] / DROPLET_UNIT
    readings[np.uint64(last + DROPLET)] = droplet
    readings[np.uint64(last + TIME)] = walker.now[0].time
    coordinate = direction[np.uint64(last + DROPLET)] * droplet
    if direction[np.uint64(last + TIME)]:
        coordinate += direction[np.uint64(last + TIME)] * walker.now[0].time
    for reading in range(last + DROPLET):
        number = value(tables, walker, reading) if reading < kept else float(gauges.clusters.largest[reading - kept])
        readings[np.uint64(reading)] = number
        if direction[np.uint64(reading)]:
            coordinate += direction[np.uint64(reading)] * number
    return coordinate


@bare_inline
def _sink(gauges: Gauges) -> int:
    """The outcome of the first that holds the path."""
    first = gauges.first_condition
    for sink in range(len(first) - 1):
        inside = False
        for index in range(first[np.uint64(sink)], first[np.uint64(sink + 1)]):
            condition = gauges.conditions[index]
            inside = condition.low <= gauges.readings[np.uint64(condition.reading)] <= condition.high
            if not inside:
                break
        if inside:
            return UNTIL + sink
    return _GOING


@bare
def _walk(
    tables: Tables,
    walker: Walker,
    gauges: Gauges,
    task: Task,
    work: Work,
    stream: np.ndarray,
    floor: float,
    level: float,
    stop: int,
) -> int:
    """Until something ends or interrupts the path. The limits on its attempts are looked at only when one is due."""
    path = work.progress[0]
    now = walker.now[0]
    until = path.until
    highest = path.highest
    lowest = path.lowest
    left = 0
    while True:
        coordinate = _read(tables, walker, gauges, task.direction)
        total = attempt_rate(tables, walker)
        highest = max(highest, coordinate)
        lowest = min(lowest, coordinate)
        outcome = _sink(gauges)
        if outcome == _GOING and not (floor < coordinate < level and now.time < until):
            outcome = LATE if now.time >= until else ROSE if coordinate >= level else FELL
        if outcome == _GOING and left == 0:
            outcome, left = _grant_attempts(task, work, now.time, stop)
        end = window_end(tables, walker)
        if outcome == _GOING and total == 0 and end == math.inf:
            outcome = AT_REST
        if outcome != _GOING:
            break
        left -= 1
        end = min(end, until)
        wait = _forced_wait(work, total, now.time, end, stream) if path.forcing else exponential(stream)
        if not wait < total * (end - now.time):
            wait_until(tables, walker, end)
            continue
        now.time = min(now.time + wait / total, end)
        favoured = _favour_rare_kinds(tables, walker, total) if path.forcing else total
        jumps = pick(tables, walker, favoured, stream)
        if path.forcing:
            path.factor *= _forced_factor(tables, walker, total, favoured)
            path.forcing -= 1
        if jumps:
            for index in range(jump_width(tables, walker)):
                site, step = jump_step(tables, walker, index)
                old = walker.states[np.uint64(site)]
                _note_change(gauges, np.int64(site), old, old + step)
                if len(work.journal):
                    _note_in_journal(work, np.int64(site), old + step, now.time)
            make_jump(tables, walker)
    path.attempts -= left
    path.age -= left
    path.highest = highest
    path.lowest = lowest
    path.rate = total
    return outcome


@bare
def _grant_attempts(task: Task, work: Work, time: float, stop: int) -> tuple[int, int]:
    """Why the path must stop, or else how many attempts it may make before asking again. They are counted as made."""
    rules = task.rules[0]
    path = work.progress[0]
    if time < rules.settled:
        path.age = 0
    if path.age >= rules.patience:
        return STUCK, 0
    sampled = rules.stride > 0 and (time >= rules.settled or rules.mode == SURVEY)
    if sampled and path.attempts >= path.due:
        return DUE, 0
    if path.attempts >= stop or _journal_is_full(work):
        return PAUSED, 0
    granted = 1 if len(work.journal) else min(stop - path.attempts, _MOST_GRANTED)
    if sampled:
        granted = min(granted, path.due - path.attempts)
    path.attempts += granted
    path.age += granted
    return _GOING, granted


@bare
def _note_in_journal(work: Work, site: Index, state: Index, time: float) -> None:
    path = work.progress[0]
    entry = work.journal[path.journal_stop]
    entry.site = site
    entry.state = state
    entry.time = time
    path.journal_stop += 1


@bare_inline
def _class_rate(tables: Tables, walker: Walker, kind: Index) -> float:
    return walker.size[kind] * tables.classes.ceiling[walker.now[0].window, kind]


@bare_inline
def _favoured(rate: float, total: float) -> float:
    """A high root lifts the rare classes, and keeps the rarest from crowding out the others. Common ones stay."""
    return max(rate, _MOST_FAVOURED * total * (rate / total) ** 0.125)


@bare
def _forced_wait(work: Work, total: float, time: float, end: float, stream: np.ndarray) -> float:
    """In units of 1/total. An attempt before the path's end has a chance of about a half, if it had less."""
    path = work.progress[0]
    chance = -math.expm1(-total * (end - time))
    favoured = (end - time) / (path.until - time) / 2 if path.until < math.inf else 0.0
    if not 0 < chance < favoured:
        return exponential(stream)
    if uniform(stream) < favoured:
        path.factor *= chance / favoured
        return -math.log1p(-chance * uniform(stream))
    path.factor *= (1 - chance) / (1 - favoured)
    return math.inf


@bare
def _favour_rare_kinds(tables: Tables, walker: Walker, total: float) -> float:
    """Change the chances by which the next attempt picks its class, and return their sum."""
    for kind in range(1, len(walker.cumulative)):
        walker.cumulative[kind] = walker.cumulative[kind - 1] + _favoured(_class_rate(tables, walker, kind), total)
    return walker.cumulative[-1]


@bare
def _forced_factor(tables: Tables, walker: Walker, total: float, favoured_total: float) -> float:
    cell = walker.now[0].cell
    if cell >= len(walker.cells):
        return favoured_total / total
    rate = _class_rate(tables, walker, tables.classes.class_of[walker.cells[cell, CODE]])
    return rate / _favoured(rate, total) * favoured_total / total


@bare
def _keep(
    walker: Walker, gauges: Gauges, task: Task, found: Pool, work: Work, stream: np.ndarray, outcome: int
) -> None:
    """Once its part of the pool is full, the path takes a random member's place, so that all have an equal chance."""
    path = work.progress[0]
    stratum = _first_not_below(task.strata, walker.now[0].time)
    room = len(work.found) // len(work.seen)
    slot = work.seen[stratum]
    work.seen[stratum] += 1
    if slot >= room:
        slot = np.int64(uniform(stream) * (slot + 1))
    if slot >= room:
        return
    slot += stratum * room
    for site in range(len(walker.states) if len(found.states) else 0):
        found.states[slot, site] = walker.states[site]
    for site in range(len(walker.states) if len(found.numbers) else 0):
        found.numbers[slot, site] = walker.states[site]
    for reading in range(len(gauges.readings)):
        found.readings[slot, reading] = gauges.readings[reading]
    entry = work.found[slot]
    entry.parent = path.parent
    entry.outcome = outcome
    entry.journal_start = path.journal_start
    entry.journal_stop = path.journal_stop
    entry.factor = path.factor
    entry.rate = path.rate
    entry.lowest = path.lowest


@bare
def _end_trial(
    walker: Walker, gauges: Gauges, task: Task, found: Pool, work: Work, stream: np.ndarray, outcome: int
) -> None:
    path = work.progress[0]
    if path.trials < len(work.highest):
        work.highest[path.trials] = math.inf if gauges.wanted[outcome] else path.highest
    if outcome == ROSE or gauges.wanted[outcome]:
        _keep(walker, gauges, task, found, work, stream, outcome)
    else:
        weight = task.weights[path.parent] * path.factor
        path.lost_time += weight * (walker.now[0].time - path.since)
        if outcome == UNTIL:
            work.lost[_first_not_below(gauges.times, walker.now[0].time)] += weight
        path.journal_stop = path.journal_start
    work.outcomes[outcome] += 1
    path.trials += 1
    path.running = False


@bare
def _turn_trunk(
    walker: Walker, gauges: Gauges, task: Task, found: Pool, work: Work, stream: np.ndarray, outcome: int
) -> None:
    """What becomes of a trunk between rising and falling is for the trials to tell, so it counts only while armed."""
    path = work.progress[0]
    time = walker.now[0].time
    if path.armed and time >= path.since:
        path.armed_time += time - path.mark
        if outcome == ROSE:
            _keep(walker, gauges, task, found, work, stream, outcome)
        elif gauges.wanted[outcome]:
            work.arrived[_first_not_below(gauges.times, time)] += path.factor
        elif outcome == UNTIL:
            work.lost[_first_not_below(gauges.times, time)] += path.factor
    path.mark = max(time, path.since)
    path.armed = outcome == FELL
    if outcome > ROSE:
        path.trunk_time += path.mark - path.since
        path.squared_time += (path.mark - path.since) ** 2
        work.outcomes[outcome] += 1
        path.trials += 1
        path.running = False
