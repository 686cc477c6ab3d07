"""The [observations] table: what was seen of single sites, and when."""

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.seen_files import read_seen
from hpcstoch.jobfile.states import labels_of, read_state
from hpcstoch.jobfile.system import Setup
from hpcstoch.jobfile.table import Table
from hpcstoch.model.quantities import Observations, Seen
from hpcstoch.model.refusals import InputError


def read_observations(table: Table, system: Setup) -> Observations | None:
    if not table.given:
        return None
    table.allow("seen")
    key, given = table.key("seen"), table.take("seen")
    entries = given = given["file"] if isinstance(given, dict) and given.keys() == {"file"} else given
    if isinstance(given, str):
        model = system.process.model
        states = None if model.unbounded else labels_of(model)
        entries = system.parameters.files.contents(given, "observations", lambda path: read_seen(key, path, states))
    values.listed(key, entries)
    if not 1 <= len(entries) <= limits.SERIES:
        raise InputError(key, f"expected 1 to {limits.SERIES:,} observations, got {len(entries):,}")
    if system.process.lattice.infinite:
        raise InputError(key, "needs a finite lattice")
    seen = [_read_one(Table(f"{key}[{number}]", entry), system) for number, entry in enumerate(entries)]
    return Observations(tuple(sorted(seen, key=lambda one: (one[0], one[1].site, one[1].likelihood))))


def _read_one(entry: Table, system: Setup) -> tuple[float, Seen]:
    """With `state` in place of `likelihood`, the measurement is certain."""
    model, clock = system.process.model, system.clock
    entry.allow("time", *system.sites.keys, "likelihood", "state")
    time = clock.read_moment(entry, "time")
    if model.period and time > clock.periods * model.period * (1 + 1e-12):
        raise InputError(entry.key("time"), "is in a later period of the drives than any record time; record it too")
    if entry.one_of("likelihood", "state") == "state":
        state = read_state(entry, "state", range(limits.SERIES) if model.unbounded else labels_of(model))
        likelihood = [float(other == state) for other in range(state + 2 if model.unbounded else model.d)]
    else:
        key = entry.key("likelihood")
        given = values.listed(key, entry.take("likelihood"), None if model.unbounded else model.d, "state")
        likelihood = [values.number(key, probability, 0) for probability in given]
        if not likelihood:
            raise InputError(key, "is empty; give the probability for 0 molecules, for 1, and so on")
    return time, Seen(system.sites.one(entry), tuple(likelihood))
