"""The narrow maxima that the other reductions have made become hinges, as their atoms would have been."""

from functools import partial

import numpy as np

from cvxpy_rls.arrays import Array
from cvxpy_rls.compiler.hinge import ABSOLUTE_VALUE, hinge, keeps_digits
from cvxpy_rls.compiler.presolve.table.flat import Flat, Kind
from cvxpy_rls.compiler.presolve.table.shapes import MAXIMUM
from cvxpy_rls.compiler.presolve.table.trail import plain
from cvxpy_rls.oracles.tape import Role


def _made(flat: Flat, width: int) -> Array:
    """The maxima of this many pieces that the reductions have made. `largest` puts a constant piece last."""
    atoms = np.arange(flat.written_groups, len(flat.kind))
    return atoms[flat.live[atoms] & (flat.kind[atoms] == flat.kinds.get(Kind(MAXIMUM, Role.ATOM, width), -1))]


def peel_floors(flat: Flat) -> bool:
    """max(c + r, c - r, floor) is a hinge of an absolute value."""
    if not len(atoms := _made(flat, 3)):
        return False
    slots = flat.first[atoms]
    first, second = flat.forms.take(slots), flat.forms.take(slots + 1)
    cancel = (first + second).merged().lengths() < np.maximum(first.lengths(), second.lengths())
    atoms = atoms[cancel & (flat.lengths[slots + 2] == 0) & (flat.curved(first) + flat.curved(second) == 0)]
    if not len(atoms):
        return False
    slots, count = flat.first[atoms], len(atoms)
    pairs = flat.add_outputs(MAXIMUM, flat.read(np.stack([slots, slots + 1], axis=1).ravel()), flat.origin[atoms], 2)
    floors = pairs.summed(2 * pairs.positions, 2 * count) + flat.read(slots + 2).summed(
        2 * pairs.positions + 1, 2 * count
    )
    flat.replace(atoms, flat.add_outputs(MAXIMUM, floors, flat.origin[atoms], 2))
    return True


def make_hinges(flat: Flat) -> bool:
    """max(a, b) is b + pos(a - b), or the mean of two affine pieces plus half their distance.

    This comes last, since a hinge no longer shows that it rises with b.
    """
    if not len(atoms := _made(flat, 2)):
        return False
    slots = flat.first[atoms]
    swap = flat.curved(flat.forms.take(slots + 1)) > 0
    first, second = flat.read(slots + swap), flat.read(slots + ~swap)
    fits = (flat.curved(second) == 0) & keeps_digits(second.offset)
    even = (flat.curved(first) == 0) & (plain(second).lengths() > 0)
    even &= keeps_digits(first.offset)
    # The digits that a large constant takes from b + pos(a - b) are not there to lose if a has the same one.
    fits |= (flat.curved(second) == 0) & (np.abs(second.offset) <= 2 * np.abs(first.offset))
    if not fits.any():
        return False
    chosen = np.flatnonzero(fits & ~even)
    apply = partial(flat.add_outputs, origins=flat.origin[atoms[chosen]])
    flat.replace(atoms[chosen], hinge(first.take(chosen), second.take(chosen), apply).merged())
    chosen = np.flatnonzero(fits & even)
    a, b = first.take(chosen).scaled(0.5), second.take(chosen).scaled(0.5)
    flat.replace(atoms[chosen], (flat.add_outputs(ABSOLUTE_VALUE, a - b, flat.origin[atoms[chosen]]) + b + a).merged())
    return True
