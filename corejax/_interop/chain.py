"""The infinite chain of which a finite sum of local terms is a ring or an open piece."""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np

from .._lattices.lattice import CHAIN
from .._operators.assembly import LONGEST_TERM, require_length
from .._operators.cells import Cell
from .._operators.ends import Ends
from .._operators.hamiltonian import Hamiltonian, from_matrices, labelled
from .._operators.pieces import Piece, dense_on, pieces_of, split_off
from .source import Source, acting_pieces, allowed_difference, require_same_elements
from .tables import Offsets, Table, tabled, traceless_parts, usual_copy, window_of

_MOST_PROJECTORS = 6
"""With terms of more lengths, a constant could match some of their eigenvalues by chance."""


class NotUniform(ValueError):
    """The terms differ from site to site."""


class TooShort(ValueError):
    """The terms reach across most of the sites."""


@contextlib.contextmanager
def unless_a_plane(argument: str | None) -> Iterator[None]:
    """A plane that is read as a chain fails in several ways. Each then names the ``argument``."""
    try:
        yield
    except (NotUniform, TooShort, MemoryError) as error:
        if argument is None:
            raise
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        raise kind(f"{error} This was read as a chain: for a plane, pass {argument}.") from None


def infinite_chain(source: Source, cell: Cell | None = None) -> Hamiltonian:
    """Raises unless the terms are the same everywhere, apart from any open ends.

    An open patch of the result has the ends of the source. ``cell`` says what a site is made of.
    """
    pieces, tolerance = acting_pieces(source)
    chain = _Finite(source, pieces, tolerance)
    written = chain.terms()
    patch = CHAIN.box([source.sites], len(written), chain.closed)
    require_same_elements(source, pieces_of(patch, written), 10 * tolerance)
    for text in chain.doubts:
        warnings.warn(f"corejax: {text}", RuntimeWarning, stacklevel=3)

    regrouped = _regrouped(written, source.kind.parity)
    h = from_matrices(regrouped, CHAIN, cell or (source.kind,))
    ends = [a - b for a, b in zip(written, regrouped, strict=True)]
    if max(np.abs(end).max() for end in ends) <= chain.allowed / 100:
        return h
    if any(np.imag(end).any() for end in ends):
        # The ends can be complex though the infinite chain is real.
        h = dataclasses.replace(h, terms=tuple(term + 0j for term in h.terms))
    ends = [jnp.asarray(e + 0j if jnp.iscomplexobj(h.terms[0]) else e.real) for e in ends]
    return labelled(h, _ends=Ends(tuple(ends), jnp.asarray(True)))


class _Finite:
    """Finds terms whose sum over the same ring or open chain is the source."""

    def __init__(self, source: Source, pieces: list[Piece], tolerance: float) -> None:
        self.sites, self.parity, self.constant = source.sites, source.kind.parity, source.constant
        self.tolerance, self.doubts = tolerance, list[str]()
        windows = [window_of(piece.sites, self.sites) for piece in pieces]
        self.longest = max(offsets[-1] + 1 for _, offsets in windows)
        wraps = any(first + offsets[-1] >= self.sites for first, offsets in windows)
        self.closed = wraps or self.longest == 1
        self._require_room(pieces)
        self.table = tabled(pieces, self.sites, self.parity)
        matrices = [m for copies in self.table.values() for m in copies.values()]
        self.allowed = allowed_difference(matrices, tolerance)

    def terms(self) -> list[np.ndarray]:
        usual = {o: usual_copy(c, self._starts(o), self.allowed) for o, c in self.table.items()}
        if any(others for _, others in usual.values()):
            # A package may cut the same operator into terms in another way at each site.
            terms = self._summed(self._recut())
        else:
            terms = self._summed((Piece(o, m), o[-1] + 1) for o, (m, _) in usual.items())
        shares = self._shares_of_constant(terms)
        return [term + share * np.eye(len(term)) for term, share in zip(terms, shares, strict=True)]

    def _require_room(self, pieces: list[Piece]) -> None:
        pairs = {pair for p in pieces for pair in itertools.combinations(sorted(p.sites), 2)}
        needed = max(2, 2 * self.longest - self.closed)
        if self.sites > 3 and len(pairs) == self.sites * (self.sites - 1) // 2:
            self.doubts.append(
                f"Every pair of the {self.sites} sites is coupled. All-to-all couplings have no "
                "infinite chain of local terms: cut them off at a fixed distance. If they do end "
                f"at a distance of {self.longest - 1}, give {2 * self.longest} sites or more."
            )
            if self.sites < needed or self.longest > LONGEST_TERM:
                raise TooShort(self.doubts[0])
        if self.sites < needed:
            raise TooShort(
                f"{self.sites} sites are too few to tell the chain, as a term spans "
                f"{self.longest}. Give {needed} or more; terms that grow with the chain cannot "
                "be read at any size."
            )
        require_length(len(self.parity), self.longest)

    def _starts(self, offsets: Offsets) -> range:
        return range(self.sites if self.closed else self.sites - offsets[-1])

    def _summed(self, parts: Iterable[tuple[Piece, int]]) -> list[np.ndarray]:
        """The terms, from pieces that each come with the length of their term."""
        d = len(self.parity)
        terms = [np.zeros((d**k, d**k)) for k in range(1, self.longest + 1)]
        for piece, length in parts:
            terms[length - 1] = terms[length - 1] + dense_on(piece, range(length), self.parity)
        return terms

    def _recut(self) -> list[tuple[Piece, int]]:
        table, parts, at_ends = traceless_parts(self.table, self.sites, self.parity), [], set()
        for offsets, copies in sorted(table.items(), key=lambda item: item[0][-1]):
            starts, span = self._starts(offsets), offsets[-1] + 1
            # Near an end, longer terms lack copies, and so do the shorter parts that they hold.
            margin = 0 if self.closed else self.longest - span
            usual, others = usual_copy(copies, starts[margin : len(starts) - margin], self.allowed)
            if others:
                self._refuse(others[0], offsets)
            parts.append((Piece(offsets, usual), span))
            for right, from_end in enumerate((starts[:margin], starts[::-1][:margin])):
                for depth, start in enumerate(from_end):
                    extra = copies.get(start, 0) - usual
                    if np.abs(extra).max() <= self.allowed:
                        continue
                    if depth and (from_end[depth - 1], offsets) not in at_ends:
                        self._refuse(start, offsets)
                    at_ends.add((start, offsets))
                    # With one more idle site on the side of the end, a term loses this copy.
                    for idle, sign in ((depth, 1), (depth + 1, -1)):
                        where = tuple(offset + (0 if right else idle) for offset in offsets)
                        parts.append((Piece(where, sign * extra), span + idle))
        if at_ends:
            sites = sorted({start + offset for start, offsets in at_ends for offset in offsets})
            self.doubts.append(
                f"The terms differ at the ends, on sites {sites}. Open patches keep that "
                "difference; the infinite chain is that of the other sites."
            )
        return parts + self._constants(self.table)

    def _constants(self, table: Table) -> list[tuple[Piece, int]]:
        """The traces of the pieces: their mean away from any ends, and the rest for the ends."""
        total, mean, one = 0.0, 0.0, np.eye(len(self.parity))
        for offsets, copies in table.items():
            traces = {first: np.trace(m) / len(m) for first, m in copies.items()}
            starts = self._starts(offsets)[slice(None) if self.closed else slice(1, -1)]
            total += sum(traces.values())
            mean += sum(traces.get(start, 0) for start in starts) / len(starts)
        rest = total - mean * self.sites
        ends = [] if self.closed else [(Piece((0,), rest * one), 1), (Piece((0,), -rest * one), 2)]
        return [(Piece((0,), mean * one), 1), *ends]

    def _shares_of_constant(self, terms: list[np.ndarray]) -> list[complex]:
        """How much of the source's bare constant belongs to each term.

        An open chain has more sites than bonds, so it matters. A term such as 1 - ZZ is known by
        the constant that puts its lowest or highest level at zero.
        """
        if self.closed or not self.constant:
            return [self.constant / self.sites] + [0] * (len(terms) - 1)
        copies = self.sites - np.arange(len(terms))
        present = [np.abs(term).max() > self.allowed for term in terms]
        options = [
            {0, *-np.linalg.eigvalsh(term)[[0, -1]]} if there else {0}
            for term, there in zip(terms, present, strict=True)
        ]
        every = itertools.product(*options) if sum(present) <= _MOST_PROJECTORS else ()
        fits = [s for s in every if abs(copies @ s / self.constant - 1) <= self.tolerance]
        if fits and np.ptp(np.sum(fits, axis=1)) <= self.allowed:
            return list(fits[0])
        shortest = int(np.argmax(present))
        self.doubts.append(
            f"On an open chain it is not clear which terms the constant {self.constant.real:.6g} "
            f"belongs to. It was shared among the {copies[shortest]} on {shortest + 1} site(s), "
            "which sets the energy per site. A ring leaves no doubt."
        )
        return [self.constant / copies[k] * (k == shortest) for k in range(len(terms))]

    def _refuse(self, start: int, offsets: Offsets) -> None:
        sites = [(start + offset) % self.sites for offset in offsets]
        where = f"site {start}" if len(sites) == 1 else f"sites {', '.join(map(str, sites))}"
        remedy = "Only uniform chains are read. Write a larger cell with corejax.sites."
        raise NotUniform(
            f"The terms differ from site to site: the one on {where} is unlike the others. "
            + " ".join(self.doubts or [remedy])
        )


def _regrouped(terms: list[np.ndarray], parity: np.ndarray) -> list[np.ndarray]:
    """With every part that is the identity on its first or last site in a shorter term."""
    terms = list(terms)
    for k in reversed(range(1, len(terms))):
        rest = Piece(tuple(range(k + 1)), terms[k])
        for end in (k, 0):
            part, rest = split_off(rest, end, parity)
            terms[k - 1] = terms[k - 1] + part.matrix
        terms[k] = rest.matrix
    return terms
