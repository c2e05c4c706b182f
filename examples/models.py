"""The paper's models, and some from other fields, written as one would write them for any CVXPY solver."""

import cvxpy as cp
import numpy as np
import pandas as pd

from examples.data.datasets import LOAN_CATEGORIES, LOAN_NUMBERS, Classes, Grouped, design_matrix


def split(data: Grouped, objective_share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The features and labels of the loss, then the other rows' features inside and outside the group."""
    shuffled = np.random.RandomState(0).permutation(len(data.labels))
    count = int(objective_share * len(shuffled))
    training, rest = shuffled[:count], shuffled[count:]
    inside, outside = rest[data.group[rest]], rest[~data.group[rest]]
    return data.features[training], data.labels[training], data.features[inside], data.features[outside]


def fairness(data: Grouped, objective_share: float, smooth: bool, kappa: float = 0.9) -> cp.Problem:
    """A classifier that accepts either group at least `kappa` times as often as the other.

    The paper's Section 5.1 has hinges for the loss and the rates, and its Section 5.2, the smooth one, logistic terms.
    """
    features, labels, inside, outside = split(data, objective_share)
    x = cp.Variable(features.shape[1])
    margins = cp.multiply(labels, features @ x)

    def accepted(scores: cp.Expression) -> cp.Expression:
        return cp.mean(cp.logistic(scores)) / np.log(4) if smooth else cp.mean(cp.pos(0.5 + scores))

    return cp.Problem(
        cp.Minimize(cp.mean(cp.logistic(-margins) if smooth else cp.pos(1 - margins))),
        [
            kappa * accepted(inside @ x) + accepted(-(outside @ x)) <= 1,
            kappa * accepted(outside @ x) + accepted(-(inside @ x)) <= 1,
        ],
    )


def neyman_pearson(classes: Classes, radius: float, kappa: float = 0.5) -> cp.Problem:
    """The fewest false alarms under a limit on the misses: the paper's Section 5.3."""
    x = cp.Variable(classes.negatives.shape[1])
    false_alarms = cp.mean(cp.pos(1 + classes.negatives @ x))
    misses = cp.mean(cp.pos(1 - classes.positives @ x))
    return cp.Problem(cp.Minimize(false_alarms), [misses <= kappa, cp.norm(x) <= radius])


def error_limit(classes: Classes, smooth: bool, kappa: float = 0.25) -> cp.Problem:
    """As `neyman_pearson`, with either loss and no ball."""
    x = cp.Variable(classes.negatives.shape[1])

    def errors(scores: cp.Expression) -> cp.Expression:
        return cp.mean(cp.logistic(scores) if smooth else cp.pos(1 + scores))

    return cp.Problem(cp.Minimize(errors(classes.negatives @ x)), [errors(-(classes.positives @ x)) <= kappa])


def least_cvar(losses: np.ndarray, level: float = 0.95) -> cp.Problem:
    """The portfolio with the least mean loss in the scenarios beyond `level`."""
    weights = cp.Variable(losses.shape[1], nonneg=True)
    return cp.Problem(cp.Minimize(cp.cvar(losses @ weights, level)), [cp.sum(weights) == 1])


def percent_returns(prices: np.ndarray) -> np.ndarray:
    return 100 * (prices[1:] / prices[:-1] - 1)


def cvar_portfolio(prices: np.ndarray, cap: float = 0.1, level: float = 0.95, loss: float = 2.3) -> cp.Problem:
    """The best mean return with no weight above `cap`, and a limit on the mean loss of the days beyond `level`."""
    returns = percent_returns(prices)
    weights = cp.Variable(returns.shape[1], nonneg=True)
    constraints = [cp.sum(weights) == 1, weights <= cap, cp.cvar(-returns @ weights, level) <= loss]
    return cp.Problem(cp.Maximize(returns.mean(axis=0) @ weights), constraints)


def trend_filter(prices: np.ndarray) -> cp.Problem:
    """The least bent line that stays within 5% of the first share's price, in the mean square."""
    observed = np.log(prices[:, 0])
    line = cp.Variable(observed.size)
    return cp.Problem(
        cp.Minimize(cp.norm1(cp.diff(line, 2))), [cp.norm(line - observed) <= 0.05 * np.sqrt(observed.size)]
    )


def quantile_regression(loans: pd.DataFrame) -> cp.Problem:
    """The 90th percentile of a loan's log amount, with the coefficients in an l1 ball."""
    features = design_matrix(loans[LOAN_NUMBERS[1:] + LOAN_CATEGORIES])
    x = cp.Variable(features.shape[1])
    errors = np.log(loans.loan_amnt.to_numpy()) - features @ x
    return cp.Problem(cp.Minimize(cp.mean(cp.maximum(0.9 * errors, -0.1 * errors))), [cp.norm1(x[:-1]) <= 0.8])


def raw_huber(loans: pd.DataFrame) -> cp.Problem:
    """A robust fit of a loan's amount to columns that nobody has rescaled."""
    x = cp.Variable(len(LOAN_NUMBERS) - 1, nonneg=True)
    errors = loans[LOAN_NUMBERS[1:]].to_numpy(float) @ x - loans.loan_amnt.to_numpy()
    return cp.Problem(cp.Minimize(cp.mean(cp.huber(errors, 1000))))


def entropy_balance(loans: pd.DataFrame) -> cp.Problem:
    """The most even weights under which borrowers with a mortgage have the means of all borrowers."""
    deviations = design_matrix(loans[LOAN_NUMBERS])[loans.mortgage.to_numpy(), :-1]
    weights = cp.Variable(len(deviations))
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(weights))), [deviations.T @ weights == 0, cp.sum(weights) == 1])


def dictionary(images: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Half of the images as unit columns, one from the other half, and the distance at which to match it."""
    known, target = images[: len(images) // 2], images[len(images) * 9 // 10]
    return known.T / np.linalg.norm(known, axis=1), target, 0.1 * np.linalg.norm(target)


def basis_pursuit(data: tuple[np.ndarray, np.ndarray, float]) -> cp.Problem:
    """A sparse combination of the columns that comes within a distance of the target."""
    columns, target, distance = data
    x = cp.Variable(columns.shape[1])
    return cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(columns @ x - target) <= distance])


def softmax(digits: tuple[np.ndarray, np.ndarray]) -> cp.Problem:
    """Logistic regression for ten classes, with the weights in a ball."""
    images, labels = digits
    weights = cp.Variable((images.shape[1], 10))
    scores = images @ weights
    fit = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels[:, None] == np.arange(10), scores))
    return cp.Problem(cp.Minimize(fit / len(images)), [cp.norm(weights, "fro") <= 10])
