"""Which of the user's constraints or variables are behind a solve that found no optimum."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxpy_rls.arrays import Array, norm, random_numbers
from cvxpy_rls.atoms.support import Support
from cvxpy_rls.compiler import sweeps
from cvxpy_rls.compiler.graph import Constraint, variable_columns
from cvxpy_rls.compiler.model import Origins
from cvxpy_rls.compiler.rules.constraints import Multipliers
from cvxpy_rls.interface.compiling import Compiled
from cvxpy_rls.interface.mentions import constraint_text, entries_text, shortened
from cvxpy_rls.interface.pruning import kept_shares
from cvxpy_rls.interface.rewriting import Rewritten
from cvxpy_rls.interface.values import NoMultipliers
from cvxpy_rls.oracles.proofs.recession import ray_near
from cvxpy_rls.protocol import Check, Problem

MOST_NAMED = 5

# An entry of a certificate or a ray that is below this share of the largest is what the iterations left behind.
NEGLIGIBLE = 1e-6

# Presolve's variables follow a ray only far out: this many times the distance that the point has run.
FAR_OUT = 1e6


class _Weights(NoMultipliers):
    """A number for each entry of each constraint. Read as multipliers, they take the shape of the user's constraint."""

    def __init__(self, entries: dict[Constraint, Array]) -> None:
        self.entries = entries

    def of(self, constraint: Constraint) -> Array:
        return self.entries[constraint] if constraint in self.entries else super().of(constraint)


class Diagnosis:
    """Each finding is a sentence to append to the reason, or nothing."""

    def __init__(self, problem: Any, compiled: Compiled, rewritten: Rewritten | None) -> None:
        self._compiled, self._model = compiled, compiled.model
        self._origins = getattr(problem, "rls_origins", Origins(problem.constraints, {}))
        self._variables = {variable.id for variable in problem.variables()}
        self._links = rewritten.links if rewritten else []

    def conflict(self, certificate: Multipliers, x: Array) -> str:
        """A row's share is its multiplier times its slope, which stays the same if the row is multiplied through."""
        graph, presolved = self._model.graph, self._compiled.presolved
        kept = kept_shares(self._model, certificate, presolved.point(x) if presolved else x)
        signs = random_numbers().choice([-1.0, 1.0], len(variable_columns(graph)))
        moves = np.maximum(np.abs(sweeps.forward(graph, signs, lambda atom, _: np.ones(atom.size))), 1.0)
        weights = {}
        for constraint in (each for each in self._model.constraints if each.groups):
            rows = constraint.argument
            slopes = np.bincount(rows.rows, np.abs(rows.values) * moves[rows.columns], rows.size)
            sizes = np.where(slopes > 0, slopes, np.abs(rows.offset)).reshape(constraint.width, -1)
            weights[constraint] = np.abs(certificate.of(constraint)) * sizes * kept.get(constraint, 1.0)
        floor = NEGLIGIBLE * max(each.max() for each in weights.values())
        totals = defaultdict[str, float](float)
        for constraint, entries in weights.items():
            entries[entries <= floor] = 0.0
            totals[constraint.label] += entries.sum()
        ranked = sorted((label for label in totals if totals[label] > 0), key=lambda label: -totals[label])
        whole = sum(totals.values())
        named = [
            f"{self._mention(label, _Weights(weights))} ({_percent(totals[label] / whole)})"
            for label in ranked[:MOST_NAMED]
        ]
        if rest := ranked[MOST_NAMED:]:
            named.append(f"and {len(rest)} more ({_percent(sum(totals[label] for label in rest) / whole)})")
        return f" In conflict, by share of the certificate: {'; '.join(named)}." if named else ""

    def violation(self, check: Check) -> str:
        values = sweeps.forward(self._model.graph, check.x if check.written is None else check.written)
        excesses = {
            each: np.nan_to_num(Support(each.cone).exact(each.argument.at(values).reshape(each.width, -1))[0])
            for each in self._model.constraints
            if each.groups
        }
        worst = max(excesses, key=lambda each: excesses[each].max())
        group = excesses[worst].argmax()
        marks = np.zeros((worst.width, worst.groups))
        marks[:, group] = 1.0
        if not (excess := excesses[worst][group]) > 0:
            return ""
        return f" Furthest from holding, by {excess:.3g}: {self._mention(worst.label, _Weights({worst: marks}))}."

    def runaway(self, problem: Problem, x: Array) -> str:
        """Given the point that ran off."""
        scale, presolved = problem.scales.variables, self._compiled.presolved
        ray = ray_near(self._compiled.form.program, problem.clip(0 * x), x, scale)
        if ray is None:  # the point ran off along a curve
            ray = x * (np.abs(x / scale) > np.sqrt(np.abs(x / scale).max()))
        if presolved:
            ray = presolved.point(x + FAR_OUT * norm(x / scale) / norm(ray / scale) * ray) - presolved.point(x)
        ray = np.abs(np.nan_to_num(ray))
        ray[ray <= NEGLIGIBLE * ray.max()] = 0.0
        originals = {link.new.id: link.old for link in self._links if link.new.shape == link.old.shape}
        moves: dict[str, Array] = {}
        for variable, entries in self._model.variables:
            move = np.zeros(entries.size)
            move[entries.rows] = ray[self._compiled.written.positions[entries.columns]]
            if move.any() and variable.id in (originals if self._links else self._variables):
                name = shortened(originals.get(variable.id, variable).name())
                moves.setdefault(name, move.reshape(variable.shape))
        ranked = sorted(moves, key=lambda name: -moves[name].max())
        named = [name + entries_text(moves[name]) for name in ranked[:MOST_NAMED]]
        if rest := ranked[MOST_NAMED:]:
            named.append(f"and {len(rest)} more")
        return f" Running off, fastest first: {'; '.join(named)}." if named else ""

    def _mention(self, label: str, weights: _Weights) -> str:
        """From the compiler's label, which gives the position of a constraint that the user wrote."""
        if (position := re.match(r"constraint (\d+)", label)) is None:
            return "the domain of the objective" if label == "the objective" else shortened(label)
        constraint = self._origins.constraints[int(position[1])]
        name = getattr(constraint, "label", None)
        text = f'"{shortened(name)}"' if name else f"{label} `{constraint_text(constraint)}`"
        parts = constraint.id, self._origins.imaginary.get(constraint.id)
        readers = [self._model.duals[part] for part in parts if part in self._model.duals]
        if not isinstance(constraint, Inequality | Equality | NonNeg | NonPos | Zero):
            return text
        return text + entries_text(np.asarray(sum(np.abs(read(weights)) for read in readers)))


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"
