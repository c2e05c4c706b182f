"""The three figures' problems, on the files in a folder or on generated data."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from examples import models
from examples.data import datasets, generated
from examples.data.datasets import Classes, Grouped
from examples.data.tables import DataError

# Short of the paper's sizes, larger data is cut to these.
GROUPED_ROWS = 6200
CLASS_ROWS = 750
DENSE_COLUMNS = 1000


class Figure(NamedTuple):
    title: str
    smooth: bool
    passes: int  # the paper's budget
    whole_grid: bool = False  # whether every setting can have all of it without --full


FIGURES = {
    "hinge": Figure("Fairness with hinge losses (Section 5.1)", False, 20_000, whole_grid=True),
    "logistic": Figure("Fairness with logistic losses (Section 5.2)", True, 80_000),
    "neyman-pearson": Figure("Neyman–Pearson classification (Section 5.3)", False, 40_000),
}


def panels(figure: str, folder: Path | None, full: bool) -> Iterator[tuple[str, cp.Problem]]:
    """Each column's name and problem."""
    if figure == "neyman-pearson":
        for name, classes, radius in _classes(folder, full):
            kept = classes if full else _fewer(classes)
            rows, columns = kept.negatives.shape[0] + kept.positives.shape[0], kept.negatives.shape[1]
            yield f"{name}, {rows:,} x {columns:,}", models.neyman_pearson(kept, radius)
        return
    for name, data, share in _grouped(folder):
        if not full and len(data.labels) > GROUPED_ROWS:
            chosen = np.random.default_rng(0).choice(len(data.labels), GROUPED_ROWS, replace=False)
            data = Grouped(*(part[chosen] for part in data))
        yield "{}, {:,} x {:,}".format(name, *data.features.shape), models.fairness(data, share, FIGURES[figure].smooth)


def _grouped(folder: Path | None) -> list[tuple[str, Grouped, float]]:
    """With the share of the rows that go into the objective."""
    if folder is None:
        return [("generated", generated.grouped(*shape), 2 / 3) for shape in [(3000, 15), (1000, 50)]]
    return [
        ("Lending Club", datasets.lending(folder), 1 / 2),
        ("COMPAS", datasets.compas(folder), 2 / 3),
        ("German credit", datasets.german(folder), 2 / 3),
    ]


def _classes(folder: Path | None, full: bool) -> list[tuple[str, Classes, float]]:
    """With the radius of the ball. The paper's own files are used where the folder has them."""
    if folder is None:
        images = datasets.digit_products(*generated.images(1500), columns=200)
        return [("generated images", images, 1.0), ("generated text", generated.documents(1000, 2000), 5.0)]
    published = {"gisette": 1.0, "rcv1": 5.0, "real-sim": 5.0}
    paths = {name: sorted(folder.glob(f"{name}*")) for name in published}
    if found := [(name, datasets.libsvm(paths[name][0]), radius) for name, radius in published.items() if paths[name]]:
        return found
    try:
        digits = datasets.digit_products(*datasets.digits(folder), columns=5000 if full else DENSE_COLUMNS)
        return [("MNIST digits", digits, 1.0), ("film reviews", datasets.reviews(folder), 5.0)]
    except DataError as error:
        raise DataError(f"{error} It stands in for the LIBSVM files gisette*, rcv1* and real-sim*.") from None


def _fewer(classes: Classes) -> Classes:
    """The first rows of each class, and the columns that those use."""
    parts = [part[:CLASS_ROWS] for part in classes]
    used = np.flatnonzero(sum(abs(part).sum(axis=0) for part in parts))
    return Classes(*(part[:, used] for part in parts))
