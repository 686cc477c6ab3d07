"""Leaving out the pieces of a graph on which no observable depends. They cost time, and have phases of their own."""

from hpcstoch.model.problem import Problem
from hpcstoch.model.subgraph import on_subgraph
from hpcstoch.observables.observable import Kind
from hpcstoch.operators.concern import concerned_sites, concerns_in


def without_idle_pieces(problem: Problem) -> Problem:
    """A lattice with a cell stays whole, since the methods use its shape; so does one of several species."""
    process = problem.process
    kinds = problem.observables.values()
    if process.lattice.cell is not None or process.model.species:
        return problem
    if not all(isinstance(kind, Kind) and kind.names_all_it_reads for kind in kinds):
        return problem
    kept = concerned_sites(process, [concern for kind in kinds for concern in concerns_in(kind)])
    if kept.all() or not kept.any():
        return problem
    smaller = on_subgraph(problem, kept)
    return smaller if smaller.process.model.rules else problem
