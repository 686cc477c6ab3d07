"""A target as the kernels' `System`: its cells, and the codes under which they remember their rates."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from hpcstoch.model.model import Bath
from hpcstoch.model.quantities import Integral, Work
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terms import Terms, mixed, places_of

_MOST_ROWS = 2**22  # shared among the kinds of cell by their numbers; only rows that are visited take memory
_MOST_ROWS_OF_KIND = 2**18
_SHAPES = ("linear", "sine", "tanh")


class Layout:
    def __init__(self, target: Target) -> None:
        self.target, self.terms = target, Terms(target)
        terms, model, size, d = self.terms, target.process.model, target.process.lattice.size, self.terms.d
        self.size, self.basis, families = size, terms.basis, terms.families
        first = np.cumsum([0, *(len(family.sites) for family in families)])
        table = np.full((first[-1], 7), size, np.uint32)
        for family, begin in zip(families, first, strict=False):
            rows, width = table[begin : begin + len(family.sites)], family.sites.shape[1]
            rows[:, t.OFFSET], rows[:, t.WIDTH] = family.offsets, width
            rows[:, t.SITES : t.SITES + width] = family.sites
        changed, entries, owners, rules = self._cells(first)
        touched = _incidence(changed, size) @ _incidence(table[:, t.SITES :], size).T.tocsr()
        touched.sort_indices()
        short = np.concatenate([[0], np.cumsum(touched.indices < first[terms.short])])[touched.indptr]
        widths, first_entry = (changed < size).sum(axis=1), np.searchsorted(owners, np.arange(len(changed) + 1))
        readers, origins, private, self.rows = self._codes(changed, table, touched)
        near = table[touched.indices]
        near[:, t.SITES :] -= changed[:, :1].repeat(np.diff(touched.indptr), axis=0).astype(np.uint32)
        near[:, t.SITES :] *= np.arange(5) < near[:, t.WIDTH, None]
        cell_terms, first_term, end_term = _shared_lists(near, touched.indptr)
        readers[:, 1] -= readers[:, 0]
        readers, *reading = _shared_lists(readers[:, 1:], np.searchsorted(readers[:, 0], np.arange(len(changed) + 1)))
        spans = [first_term, first_term + np.diff(short), end_term, first_entry[:-1], first_entry[1:]]
        cells = np.column_stack([changed, widths, *spans, (d - 1) ** widths, private, *reading])
        thermal = terms.moves[0] if model.thermal else None
        counted = thermal.counted if thermal else np.zeros(1)
        baths = max(len(counted), len(self.basis.bath))
        self.system = t.System(
            d=d,
            terms=table[: first[terms.short]].copy(),
            cells=np.ascontiguousarray(cells, np.uint32),
            cell_terms=cell_terms,
            entries=np.ascontiguousarray(entries, np.uint32),
            rules=rules,
            readers=readers,
            origins=origins.astype(np.uint32),
            diagonal=terms.diagonal,
            order=target.order.astype(np.int32, order="C"),
            ended=target.ended,
            bath=np.column_stack([np.resize(self.basis.bath, (baths, self.basis.size)), np.resize(counted, baths)]),
            thermal_rate=float(model.thermal.rate) if model.thermal else 0.0,
            thermal_increment=float(thermal.fixed) if thermal else 0.0,
            metropolis=bool(model.thermal and model.thermal.dynamics == "metropolis"),
            is_temperature=isinstance(model.beta, Bath) and model.beta.is_temperature,
            quantity=self._quantity(),
            s=float(target.s),
            shift=max(2, -(-(len(cells) - 1).bit_length() // 3)),
        )
        self.slots, self._owners, self._stamp = int(cells[:, t.SLOTS].max()), owners, 0.0

    def slate(
        self,
        theta: np.ndarray,
        phi: np.ndarray | None = None,
        pace: np.ndarray | None = None,
        time: float | None = None,
        shared: np.ndarray | None = None,
    ) -> t.Slate:
        """A fresh slice for the parameters at `time`, or without one for annealing. SHARE sums `shared`, or theta."""
        self._stamp += 1
        slate = self._blank._replace(
            stamp=self._stamp, theta=theta, shares=(theta if shared is None else shared) / self.terms.widths
        )
        if phi is not None and phi.any():
            steps = np.exp(np.diff(phi := self.on_orders(phi)).clip(-60, 60))
            paces = np.full(len(phi), np.inf) if pace is None else self.on_orders(pace)
            slate = slate._replace(
                phi=phi, boosts=np.column_stack([np.append(1, 1 / steps), np.append(steps, 1), paces])
            )
        if time is None:
            return slate
        for number, (curve, row) in enumerate(zip(self.basis.curves, slate.pieces, strict=True), 1):
            index = np.searchsorted(curve.times, time, side="right") - 1
            row[:] = (
                (_SHAPES.index(curve.shape), *curve.pieces[index])
                if index < len(curve.pieces)
                else (0, curve.final, 0, 0, 0)
            )
            x = row[3] * time + row[4]
            slate.middle[number] = row[1] + row[2] * (x, np.sin(x), np.tanh(np.sin(x)))[int(row[0])]
        return slate._replace(moving=True)

    def orders(self, states: np.ndarray) -> np.ndarray:
        """The order parameter n of each configuration."""
        return self.target.order[np.arange(self.size) % len(self.target.order), states].sum(axis=1)

    def on_orders(self, phi: np.ndarray) -> np.ndarray:
        """At every n, from values that are evenly spaced over its range."""
        count = len(self.system.ended)
        return phi if len(phi) == count else np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(phi)), phi)

    def drive_changes(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between successive times, roughly the most that a cell's rate changes: as a share, and in itself."""
        basis, system = self.basis, self.system
        early, late = basis.levels(times[:-1]), basis.levels(times[1:], before=True)
        steps, rates = np.abs(late - early), self._rule_rates
        absolute = steps @ rates
        share = absolute / max(rates @ np.abs(early).max(axis=0), 1e-300)
        if system.thermal_rate:
            ranked = np.unique(basis.bath @ np.column_stack([early[0], late[-1]]), axis=0, return_index=True)[1]
            baths = basis.bath[[ranked[0], ranked[-1], np.abs(basis.bath[:, 1:]).sum(axis=1).argmax()]]
            ends = [basis.betas(levels @ baths.T)[:, :, None] * levels[:, None] for levels in (early, late)]
            uphill = (np.abs(ends[1] - ends[0]) @ self._energy_steps).max(axis=1).clip(max=4.0)
            share += uphill / 2
            absolute += system.thermal_rate * (system.d - 1) * uphill / (2 if system.metropolis else 4)
        return share, absolute

    @cached_property
    def _rule_rates(self) -> np.ndarray:
        """For each level, the most that it multiplies in one cell's rules."""
        rates = np.abs(self.system.rules[self.system.entries[:, t.RULE], : self.basis.size])
        return np.array([np.bincount(self._owners, column).max(initial=0.0) for column in rates.T])

    @cached_property
    def _energy_steps(self) -> np.ndarray:
        """For each level, the most that it multiplies in the ΔE of one site."""
        edges, steps = self.terms.families[1].sites, []
        for on_sites, on_edges in zip(*self.basis.energy, strict=True):
            spread = np.broadcast_to(np.ptp(on_edges, axis=(1, 2)), len(edges))
            steps.append((np.ptp(on_sites, axis=1) + np.bincount(edges.ravel(), spread.repeat(2), self.size)).max())
        return np.array(steps)

    @cached_property
    def _blank(self) -> t.Slate:
        orders, levels, shift = len(self.system.ended), self.basis.size, self.system.shift
        blocks = ((len(self.system.cells) - 1) >> shift) + 1
        guide = (np.zeros(0), np.zeros(0), np.zeros(orders), np.tile([1.0, 1.0, np.inf], (orders, 1)))
        drive = (np.zeros((levels - 1, 5)), np.ones(levels), np.ones(levels), np.zeros(levels + 2))
        memory = (
            np.zeros((self.rows, 6)),
            np.zeros((self.rows, self.slots, 3)),
            np.zeros((blocks + ((blocks - 1) >> shift) + 1, 3)),
        )
        return t.Slate(0.0, False, *guide, *drive, *memory)

    def _quantity(self) -> int:
        quantity, moves = self.target.quantity, self.terms.moves
        if isinstance(quantity, Work):
            return t.REDUCED_WORK if quantity.reduced else t.WORK
        if isinstance(quantity, Integral):
            return t.INTEGRAL
        if any(move.heat for move in moves):
            return t.HEAT
        return t.ENTROPY if any(move.entropy for move in moves) else t.COUNT

    def _cells(self, first_term: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's sites, padded with the dummy; the entries in the order of their cells; those cells; the rules."""
        size, d, levels = self.size, self.terms.d, self.basis.size
        changed = [np.column_stack([np.arange(size), np.full((size, 2), size)])]
        entries, rules = [np.zeros((0, 4), np.int64)], [np.zeros((0, 3 * levels + 2))]
        for move in self.terms.moves:
            if move.jump is None:
                continue
            steps, width = np.subtract(move.jump.after, move.jump.before) % d, move.sites.shape[1]
            changed.append(
                np.column_stack([move.sites[:, steps > 0], np.full((len(move.sites), 3 - (steps > 0).sum()), size)])
            )
            family = self.terms.families[width - 1]
            places = np.arange(len(family.sites))[places_of(move)]
            rates = [np.zeros((1, levels)) if rate is None else rate for rate in (move.rate, move.forth, move.back)]
            parts = [*rates, move.counted[:, None], np.array([[move.fixed]])]
            count = max(map(len, parts))
            before = family.offsets[places] + np.ravel_multi_index(move.jump.before, (d,) * width)
            slot = (steps[steps > 0] - 1) @ (d - 1) ** np.arange((steps > 0).sum())
            rule = sum(map(len, rules)) + np.arange(len(places)) % count
            entries.append(np.column_stack(np.broadcast_arrays(first_term[width - 1] + places, before, slot, rule)))
            rules.append(np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts]))
        listed = np.concatenate(changed).astype(np.int64)
        keys = np.where(listed[:, 1] == size, listed[:, 0].astype(np.uint64), mixed(*listed.T) | np.uint64(1 << 63))
        _, distinct, cell = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(cell[size:], kind="stable")
        return listed[distinct], np.vstack(entries)[order], cell[size:][order], np.ascontiguousarray(np.vstack(rules))

    def _codes(
        self, changed: np.ndarray, table: np.ndarray, touched: sparse.csr_matrix
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """(site, cell, what each state adds) sorted by site; each cell's first row; which are private; and all rows.

        Sites that play the same part in a cell's terms form a pool, of which only the number in each state matters.
        """
        d, count = self.terms.d, len(changed)
        cell, site, part = self._parts(changed, table, touched)
        opens = np.append(True, (np.diff(cell) != 0) | (np.diff(part) != 0))
        pool, owner = np.cumsum(opens) - 1, cell[opens]
        members = np.bincount(pool)
        bits = np.where(members == 1, np.log2(d), (d - 1) * np.log2(members + 1.0))
        kinds = np.add.reduceat(mixed(part), np.searchsorted(cell, np.arange(count)))
        _, kind, alike = np.unique(kinds, return_inverse=True, return_counts=True)
        total = np.bincount(owner, bits, count)
        private = total > np.log2(np.minimum(_MOST_ROWS * alike[kind] / count, _MOST_ROWS_OF_KIND)) + 1e-9
        radix = np.where(private[owner], 1, np.exp2(bits.clip(max=30)).round()).astype(np.int64)
        place, rows = np.arange(len(owner)) - np.searchsorted(owner, owner), np.ones(count, np.int64)
        stride = np.zeros(len(owner), np.int64)
        for digit in range(place[~private[owner]].max(initial=-1) + 1):
            here = np.flatnonzero(place == digit)
            stride[here] = rows[owner[here]] * ~private[owner[here]]
            rows[owner[here]] *= radix[here]
        _, first, kind = np.unique(
            np.where(private, count + np.arange(count), kind), return_index=True, return_inverse=True
        )
        origins, states = np.cumsum(rows[first]) - rows[first], np.arange(d)
        digits = np.where(
            members[:, None] == 1, states, (members[:, None] + 1) ** (states - 1).clip(min=0) * (states > 0)
        )
        readers = np.column_stack([site, cell, (digits * stride[:, None])[pool]])
        return readers[np.argsort(site, kind="stable")], origins[kind], private, int(rows[first].sum())

    def _parts(
        self, changed: np.ndarray, table: np.ndarray, touched: sparse.csr_matrix
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell with each site that it sees, and a hash of the part that it plays; sorted by cell and hash."""
        count, size, directed = len(changed), self.size, not self.terms.undirected
        cell = np.repeat(np.arange(count), np.diff(touched.indptr))
        sites = table[touched.indices, t.SITES :]
        own: list[Any] = [
            sum(
                (number + 1) * ((column == mine[cell]) & (column < size))
                for number, mine in enumerate(changed.T[: self.terms.changing])
            )
            for column in sites.T
        ]
        placing = sum(mark * (4**position if directed else 1) for position, mark in enumerate(own))
        kinds = mixed(np.concatenate([family.kinds for family in self.terms.families])[touched.indices], placing)
        parts = sparse.csr_matrix((count, size), dtype=np.uint64)
        for position, column in enumerate(sites.T):
            real = column < size
            hashes = mixed(kinds[real], 4 * position * directed + own[position][real])
            parts += sparse.csr_matrix((hashes, (cell[real], column[real])), (count, size))
        cell = np.repeat(np.arange(count), np.diff(parts.indptr))
        order = np.argsort(cell.astype(np.uint64) << np.uint64(40) | parts.data >> np.uint64(24))
        return cell, parts.indices[order], parts.data[order]


def _incidence(members: np.ndarray, size: int) -> sparse.csr_matrix:
    """Which real sites each row holds."""
    real = members < size
    return sparse.csr_matrix(
        (np.ones(real.sum(), np.int8), members[real], np.append(0, np.cumsum(real.sum(axis=1)))), (len(members), size)
    )


def _shared_lists(rows: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lists that lie between these bounds, with equal ones kept once: their rows, and where each begins and ends."""
    rows, lengths = rows.astype(np.uint32), np.diff(bounds)
    hashes = np.append(np.uint64(0), np.cumsum(mixed(np.arange(len(rows)) - bounds[:-1].repeat(lengths), *rows.T)))
    _, first, kind = np.unique(np.diff(hashes[bounds]), return_index=True, return_inverse=True)
    kept = np.isin(np.arange(len(lengths)), first)
    ends = np.cumsum(lengths * kept)[first[kind]]
    return np.ascontiguousarray(rows[kept.repeat(lengths)]), ends - lengths, ends


@lru_cache(maxsize=2)
def layout_of(target: Target) -> Layout:
    return Layout(target)
