"""What a worker does for sums of per-row losses. Only sums over rows leave it.

Row i of a loss has the score u_i = scale_i a_i·z + Σ_k columns_ki t_k, where a_i is the matrix's row. A point is
(z, t), and the last column is the constant term.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxpy_rls.arrays import Array, Matrix
from cvxpy_rls.atoms.rule import Rule, Smoothing
from cvxpy_rls.oracles.curvature.node_term import multiplicities
from cvxpy_rls.oracles.maps.external import times
from cvxpy_rls.oracles.sharded.placement import Shard

# One number for each row, or one for all of them.
PerRow: TypeAlias = Array | float

# Beyond this width only the Hessian's diagonal travels: the whole of it would be 8 MB a sum.
WIDEST_HESSIAN = 1000

# The Hessian takes this many rows, over its width, of each row read. That costs about as much as reading them.
HESSIAN_SHARE = 24

# However wide it is, its sample has this many rows for each column.
SAMPLE_ROWS = 20

# Rows that a line search takes at a time, so that its temporaries stay in cache.
LINE_ROWS = 1 << 15


class Loss(NamedTuple):
    """Σ_i weight_i rule(u_i), with weights that are not negative."""

    rule: Rule
    weight: PerRow
    scale: PerRow
    columns: tuple[PerRow, ...]

    def part(self, rows: Array | slice) -> "Loss":
        columns = tuple(_part(column, rows) for column in self.columns)
        return Loss(self.rule, _part(self.weight, rows), _part(self.scale, rows), columns)


def _part(values: PerRow, rows: Array | slice) -> PerRow:
    return values[rows] if isinstance(values, np.ndarray) else values


def _weighted(weight: PerRow, values: Array) -> float:
    return float(weight @ values if isinstance(weight, np.ndarray) else weight * values.sum())


def hold(_: Shard, losses: list[Loss]) -> list[Loss]:
    """Taking the shard makes Dask put the result beside it."""
    return losses


def _scores(shard: Shard, losses: list[Loss], points: Array) -> Iterator[tuple[slice, Matrix, list[Loss], Array]]:
    """For each tile: its rows, itself, the losses' parts, and their scores. Losses share a product where they can."""
    width = shard.blocks[0].shape[1]
    distinct: dict[bytes, int] = {}
    which = [distinct.setdefault(point[:width].tobytes(), len(distinct)) for point in points]
    vectors = points[[which.index(number) for number in range(len(distinct))], :width]
    for rows, tile in shard.tiles():
        parts, scores = [loss.part(rows) for loss in losses], times(vectors, tile.T)[which]
        for part, u, point in zip(parts, scores, points, strict=True):
            u *= part.scale
            for column, factor in zip(part.columns, point[width:], strict=True):
                u += column * factor
        yield rows, tile, parts, scores


def _gradients(tile: Matrix, parts: list[Loss], slopes: list[Array]) -> Array:
    """The chain rule, from each loss's slopes with respect to its scores."""
    weighted = [part.weight * slope for part, slope in zip(parts, slopes, strict=True)]
    through = times(np.array([part.scale * w for part, w in zip(parts, weighted, strict=True)]), tile)
    others = [[_weighted(column, w) for column in part.columns] for part, w in zip(parts, weighted, strict=True)]
    return np.hstack([through, others])


def exact(shard: Shard, losses: list[Loss], points: Array) -> Array:
    """A row for each point: the value, then a subgradient. `losses` is repeated if there are more points."""
    losses = losses * (len(points) // len(losses))
    totals = np.zeros((len(points), 1 + points.shape[1]))
    for _, tile, parts, scores in _scores(shard, losses, points):
        results = [part.rule.exact(u[None]) for part, u in zip(parts, scores, strict=True)]
        totals[:, 0] += [_weighted(part.weight, value) for part, (value, _) in zip(parts, results, strict=True)]
        totals[:, 1:] += _gradients(tile, parts, [slope[0] for _, slope in results])
    return totals


def smoothed(shard: Shard, losses: list[Loss], centres: Array | None, points: Array, mus: Array, height: int) -> Array:
    """A row for each loss: the value, the squared move from the centres, how many rows the Hessian's sample left out,
    the gradient, and the Hessian's upper triangle or its diagonal. `height` is the whole matrix's."""
    count, size = points.shape
    sums, gradients = np.zeros((count, 3)), np.zeros((count, size))
    hessians = np.zeros((count, size, size) if size <= WIDEST_HESSIAN else (count, size))
    share = max(HESSIAN_SHARE / size, SAMPLE_ROWS * size / height) if size <= WIDEST_HESSIAN else 1.0
    for rows, tile, parts, scores in _scores(shard, losses, points):
        slopes = []
        for index, (part, u, mu) in enumerate(zip(parts, scores[:, None], mus, strict=True)):
            centre = 0.0 if centres is None else centres[index, None, rows]
            value, y = part.rule.smoothed(u, centre, mu)
            slopes.append(y[0])
            sums[index, 0] += _weighted(part.weight, value)
            if part.rule.smoothing is Smoothing.CENTRED:
                sums[index, 1] += _weighted(part.weight, np.square(y - centre)[0])
            bends = part.rule.curvature(u, centre, mu).diagonal[0] * part.weight
            active, most = np.count_nonzero(bends), int(share * len(bends)) + 1
            if active > 1.5 * most and not sp.issparse(tile):
                bends = bends * multiplicities(bends, most)
                sums[index, 2] += active - np.count_nonzero(bends)
            _add_hessian(hessians[index], tile, part, bends)
        gradients += _gradients(tile, parts, slopes)
    return np.hstack([sums, gradients, hessians[:, *np.triu_indices(size)] if hessians.ndim == 3 else hessians])


def _add_hessian(hessian: Array, tile: Matrix, loss: Loss, bends: Array) -> None:
    """Of a full matrix, only the upper triangle is right, and the constant term's column is left out."""
    chosen, width = np.flatnonzero(bends), tile.shape[1]
    if len(chosen) == 0:
        return
    loss, roots = loss.part(chosen), np.sqrt(bends[chosen])
    others = np.array([column * roots for column in loss.columns[:-1]]).reshape(-1, len(chosen))
    if sp.issparse(tile):
        rows = sp.diags_array(loss.scale * roots) @ tile[chosen]
    else:
        rows = tile[chosen]
        rows *= (loss.scale * roots)[:, None]
    if hessian.ndim == 1:
        hessian[:width] += (rows * rows).sum(axis=0)
        hessian[width:-1] += np.square(others).sum(axis=1)
        return
    hessian[:width, :width] += (rows.T @ rows).toarray() if sp.issparse(rows) else rows.T @ rows
    hessian[:width, width:-1] += rows.T @ others.T
    hessian[width:-1, width:-1] += others @ others.T


def recentred(shard: Shard, losses: list[Loss], centres: Array | None, points: Array, mus: Array) -> Array:
    """The smoothed losses' slopes at the points, which are the next centres."""
    moved = np.empty((len(losses), shard.height))
    for rows, _, parts, scores in _scores(shard, losses, points):
        for index, (part, u, mu) in enumerate(zip(parts, scores[:, None], mus, strict=True)):
            moved[index, rows] = part.rule.smoothed(u, 0.0 if centres is None else centres[index, None, rows], mu)[1][0]
    return moved


def line(shard: Shard, losses: list[Loss], points: Array, directions: Array) -> Array:
    """The scores at the points and their rates along the directions, (2, losses, rows)."""
    scores = np.empty((2 * len(losses), shard.height))
    for rows, _, _, values in _scores(shard, 2 * losses, np.vstack([points, directions])):
        scores[:, rows] = values
    return scores.reshape(2, len(losses), -1)


def trial(losses: list[Loss], centres: Array | None, scores: Array, length: float, mus: Array) -> Array:
    """Each smoothed loss's value and slope this far along a line. The matrix is not read."""
    sums = np.zeros((len(losses), 2))
    for top in range(0, scores.shape[-1], LINE_ROWS):
        rows = slice(top, top + LINE_ROWS)
        for index, (loss, mu) in enumerate(zip(losses, mus, strict=True)):
            (start, rate), weight = scores[:, index, None, rows], _part(loss.weight, rows)
            centre = 0.0 if centres is None else centres[index, None, rows]
            value, y = loss.rule.smoothed(start + length * rate, centre, mu)
            sums[index] += _weighted(weight, value), _weighted(weight, (y * rate)[0])
    return sums
