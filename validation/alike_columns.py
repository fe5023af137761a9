"""Designs whose columns are dependent, or nearly so, as real ones are."""

import numpy as np
from numpy.random import Generator


def spectra(rng: Generator, n: int, p: int, noise: float = 1e-3) -> np.ndarray:
    """Mixtures of a few smooth peaks."""
    centres, widths = rng.random((8, 1)), rng.uniform(0.03, 0.1, (8, 1))
    peaks = np.exp(-(((np.linspace(0, 1, p) - centres) / widths) ** 2) / 2)
    return rng.random((n, 8)) @ peaks + noise * rng.normal(size=(n, p))


def noiseless_spectra(rng: Generator, n: int, p: int) -> np.ndarray:
    return spectra(rng, n, p, noise=0)


def neighbours(rng: Generator, n: int, p: int, correlation: float = 0.95) -> np.ndarray:
    """Each column has this correlation with the one before."""
    x = rng.normal(size=(n, p))
    for j in range(1, p):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    return x


def genotypes(rng: Generator, n: int, p: int) -> np.ndarray:
    """Each haplotype keeps its allele from one marker to the next, but for a rare redraw."""
    redrawn = rng.random((2 * n, p)) < 0.05 * rng.exponential(size=p)
    last_draw = np.maximum.accumulate(redrawn * np.arange(p), axis=1)
    haplotypes = np.take_along_axis(rng.random((2 * n, p)) < 0.4, last_draw, axis=1)
    return 1.0 * haplotypes[:n] + haplotypes[n:]


def duplicates(rng: Generator, n: int, p: int) -> np.ndarray:
    """Copies of a few columns, with other signs, units and origins."""
    distinct = rng.normal(size=(n, p // 3))
    copies = distinct[:, rng.integers(p // 3, size=p)]
    return copies * rng.choice([-3, 1, 0.1], p) + rng.choice([0, 100], p)


def dummies(rng: Generator, n: int, p: int) -> np.ndarray:
    """Every level of balanced factors, which tie without being equal."""
    counts = rng.choice([2, 3, 4, 6], p // 4)
    return np.hstack([np.eye(k)[rng.permutation(n) % k] for k in counts])


def two_units(rng: Generator, n: int, p: int) -> np.ndarray:
    """Temperatures in Celsius and in Fahrenheit, each rounded."""
    celsius, digits = rng.normal(20, 8, (n, p // 2)), rng.choice([0, 1, 4])
    return np.hstack([celsius, 1.8 * celsius + 32]).round(digits)


def rare(rng: Generator, n: int, p: int) -> np.ndarray:
    return 1.0 * (rng.random((n, p)) < 2 / n)


KINDS = [spectra, noiseless_spectra, neighbours, genotypes, duplicates, dummies, two_units, rare]
