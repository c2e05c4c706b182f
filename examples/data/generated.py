"""Seeded stand-ins for the files that `datasets` reads, in the same forms and at any size."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

from examples.data.datasets import Classes, Grouped, tf_idf


def grouped(rows: int, columns: int) -> Grouped:
    """The group's rows are shifted towards the label +1, so a fairness constraint binds."""
    random = np.random.default_rng(0)
    truth = random.standard_normal(columns) / np.sqrt(columns)
    group = random.random(rows) < 0.6
    features = random.standard_normal((rows, columns))
    features[group] += 0.5 * truth
    features[:, -1] = 1.0
    return Grouped(features, np.where(2 * features @ truth + random.logistic(size=rows) > 0, 1.0, -1.0), group)


def classes(rows: int, columns: int) -> Classes:
    """Two that overlap, with dense features."""
    features, labels, _ = grouped(rows, columns)
    return Classes(features[labels < 0], features[labels > 0])


def loans(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    wealth, risk = random.standard_normal((2, rows))

    def skewed(median: float, spread: float, cause: np.ndarray) -> np.ndarray:
        return median * np.exp(spread * (0.6 * cause + 0.8 * random.standard_normal(rows)))

    amount, income = skewed(11_000, 0.6, wealth), skewed(62_000, 0.5, wealth)
    columns = {
        "loan_amnt": amount,
        "annual_inc": income,
        "dti": skewed(14, 0.5, risk),
        "payment_inc_ratio": skewed(40, 0.2, risk) * amount / income,
        "revol_bal": skewed(10_000, 0.9, wealth),
        "revol_util": skewed(50, 0.4, risk),
        "open_acc": skewed(10, 0.4, wealth).round(),
        "grade": skewed(4.5, 0.25, -risk).round(1),
        "term": np.where(skewed(1, 1, risk) > 2, "60 months", "36 months"),
        "purpose": random.choice(list("abcdefghijkl"), rows),
        "delinq_2yrs_zero": 1.0 * (skewed(1, 1, risk) < 3),
        "pub_rec_zero": 1.0 * (skewed(1, 1, risk) < 4),
        "emp_length": random.integers(0, 12, rows),
        "repaid": risk - 0.3 * wealth + random.logistic(size=rows) < 1.7,
        "mortgage": wealth + random.logistic(size=rows) > 0,
    }
    return pd.DataFrame(columns)


def images(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Blots of ink near the centre: ten patterns under smooth noise. 10,000 images have 28 x 28 pixels, fewer less."""
    random, side = np.random.default_rng(0), max(round(0.28 * np.sqrt(rows)), 3)
    labels = random.integers(0, 10, rows)
    fields = random.standard_normal((10, side, side))[labels] + random.standard_normal((rows, side, side))
    fields = gaussian_filter(fields, (0, side / 14, side / 14), mode="wrap").reshape(rows, -1)
    offsets = np.linspace(-1, 1, side) ** 2
    return np.clip(fields / fields.std() + 1.5 - 3 * np.add.outer(offsets, offsets).ravel(), 0, 1), labels


def documents(rows: int, words: int) -> Classes:
    """Words by Zipf's law, each of them a little likelier in one class than in the other."""
    random = np.random.default_rng(0)
    positive, length = np.arange(rows) >= rows // 2, 200
    frequencies = np.exp(0.2 * random.standard_normal((2, words))) / np.arange(10, words + 10)
    shapes = (rows // 2, length), (rows - rows // 2, length)
    draws = [random.choice(words, shape, p=f / f.sum()) for f, shape in zip(frequencies, shapes, strict=True)]
    entries = np.arange(rows, dtype=np.int32).repeat(length), np.vstack(draws).ravel().astype(np.int32)
    return tf_idf(sp.csr_array((np.ones(rows * length), entries), shape=(rows, words)), positive)


def prices(days: int, shares: int) -> np.ndarray:
    """Random walks with heavy tails and a common market."""
    random = np.random.default_rng(0)
    market = 0.008 * random.standard_t(4, (days, 1)) * random.uniform(0.5, 1.5, shares)
    return 100 * np.exp(np.cumsum(2e-4 + market + 0.011 * random.standard_t(4, (days, shares)), axis=0))


def sensing(columns: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Compressed sensing: a Gaussian matrix, its noisy measurements of a sparse signal, and the norm of the noise."""
    random, rows = np.random.default_rng(0), columns // 5
    matrix = random.standard_normal((rows, columns)) / np.sqrt(rows)
    noise = 0.01 * random.standard_normal(rows)
    return matrix, matrix[:, : rows // 10] @ random.standard_normal(rows // 10) + noise, float(np.linalg.norm(noise))
