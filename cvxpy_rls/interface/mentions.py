"""The user's constraints and entries in a few words, whatever their size."""

import textwrap
from typing import Any

import numpy as np

from cvxpy_rls.arrays import Array

MOST_ENTRIES = 5  # that are listed; a run of neighbours counts as one
LONGEST_TEXT = 70
MOST_NODES = 40  # CVXPY writes out a whole tree before it can be cut short


def constraint_text(constraint: Any) -> str:
    """Its formula with shapes in place of arrays, or else its variables."""
    nodes = [constraint]
    for node in nodes:
        nodes += node.args[:MOST_NODES]
        if len(nodes) > MOST_NODES:
            return shortened("on " + ", ".join(each.name() for each in constraint.variables()[:MOST_ENTRIES]))
    text = str(constraint)
    for constant in sorted(constraint.constants(), key=lambda each: -each.size):
        if constant.shape:
            text = text.replace(str(constant), f"<{'x'.join(map(str, constant.shape))} array>")
    return shortened(text)


def shortened(text: str) -> str:
    return textwrap.shorten(text, LONGEST_TEXT, placeholder=" ...")


def entries_text(weights: Array) -> str:
    """Such as " at [3:6], [9]", for the entries that have a weight. Of many, it lists the heaviest."""
    chosen = np.flatnonzero(weights)
    if weights.size == 1 or len(chosen) == 0:
        return ""
    if len(chosen) == weights.size:
        return f" at all {weights.size} entries"
    if weights.ndim == 1 and len(breaks := np.flatnonzero(np.diff(chosen) > 1) + 1) < MOST_ENTRIES:
        runs = np.split(chosen, breaks)
        return " at " + ", ".join(f"[{run[0]}:{run[-1] + 1}]" if len(run) > 1 else f"[{run[0]}]" for run in runs)
    heaviest = np.sort(chosen[np.argsort(-weights.reshape(-1)[chosen], kind="stable")[:MOST_ENTRIES]])
    listed = ", ".join(map(str, np.transpose(np.unravel_index(heaviest, weights.shape)).tolist()))
    return f" at {listed}" + (f" and {len(chosen) - MOST_ENTRIES} more" if len(chosen) > MOST_ENTRIES else "")
