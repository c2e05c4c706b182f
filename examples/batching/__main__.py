"""A round of the paper's copies as one batch, against the same copies one by one: `python -m examples.batching`."""

import argparse
import timeit

import numpy as np

from cvxpy_rls.compiler.data import Matrices
from cvxpy_rls.compiler.forms.projected import project
from cvxpy_rls.compiler.model import build_model
from cvxpy_rls.engine.ladder import Iterate, Ladder
from cvxpy_rls.engine.paper.subgradient import Subgradient
from examples import models
from examples.data.datasets import Classes


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=6000)
    parser.add_argument("--columns", type=int, default=5000)
    parser.add_argument("--copies", type=int, default=200)
    options = parser.parse_args(arguments)
    data = np.random.default_rng(0).standard_normal((options.rows, options.columns)) / np.sqrt(options.columns)
    form = project(build_model(models.neyman_pearson(Classes(*np.array_split(data, 2)), radius=5), Matrices()))
    oracle = form.oracle(np.ones(len(form.equal)))

    def seconds(copies: int, rounds: int) -> float:
        ladder = Ladder(Iterate(np.zeros(options.columns), 1.0, 0.5), -50.0, copies, 0.02, 0.9)
        ladder.wake(copies)
        method = Subgradient(oracle, ladder)
        method.step()
        return min(timeit.repeat(method.step, number=1, repeat=rounds))

    together, apart = seconds(options.copies, 3), options.copies * seconds(1, 20)
    print(f"A subgradient round of {options.copies} copies on dense {options.rows} x {options.columns} data")
    print(f"as one batch {together:.3f} s, one by one {apart:.3f} s: {apart / together:.1f} times faster")


if __name__ == "__main__":
    main()
