"""The roots of a real polynomial whose coefficients were rounded.

Rounding splits a k-fold root into a ring of radius ``eps^(1/k)``, but the root is well determined
among the polynomials that have a k-fold one. So a polynomial is written as ``prod f_i^k_i``, with
multiplicities as high as its coefficients allow, and the factors are fitted by Newton's method.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import convolution_matrix

Polynomial = np.ndarray
# A product ``prod f_i^k_i``, as the pairs (f_i, k_i).
Powers = list[tuple[Polynomial, int]]

# However ill-conditioned they are, roots that differ by more than this share are distinct.
_WIDEST_ERROR = 1e-4
# The highest multiplicity that is looked for.
_MOST_REPEATS = 40
# A polynomial may take this many fits, divided by the square of its number of coefficients.
_WORK = 200_000


class Root(NamedTuple):
    """A real root, or the upper one of a complex pair, and how far rounding may have moved it."""

    value: complex
    error: float


def with_conjugates(values: list[complex]) -> np.ndarray:
    """The values, followed by the conjugates of those that are complex."""
    return np.array([*values, *(z.conjugate() for z in values if z.imag)], complex)


def real_factor(z: complex) -> Polynomial:
    """The monic real polynomial of least degree that vanishes at z."""
    return np.array([1, -2 * z.real, z.real**2 + z.imag**2] if z.imag else [1, -z.real])


def roots_of(polynomial: Polynomial, noise: float) -> list[Root]:
    """The roots, with exact repeats, where ``noise`` is the relative error of the coefficients."""
    p = np.trim_zeros(polynomial, "b")
    at_origin = [Root(0j, 0.0)] * (len(polynomial) - len(p))
    if len(p) <= 1:
        return at_origin
    # Scale s by a power of two, so that the geometric mean of the roots' sizes is near 1.
    exponent = round((np.log2(abs(p[-1])) - np.log2(abs(p[0]))) / (len(p) - 1))
    p = np.ldexp(p / p[0], -exponent * np.arange(len(p)))
    # Each coefficient's error counts against the size that it would have if no terms cancelled.
    size = np.poly(-abs(np.roots(p))) + abs(p)

    # The last factor is always the part that has not been split yet.
    powers, fits = [(p, 1)], iter(range(_WORK // len(p) ** 2))
    while more := _with_another_repeat(powers, p, size, noise, fits):
        powers = more
    simple = [(real_factor(z), 1) for z in _upper_roots(powers[-1][0])]
    powers, _ = _fitted(powers[:-1] + simple, p, size)

    values = [z for f, k in powers for z in _upper_roots(f) * k]
    errors = noise * _condition_numbers(values, size)
    return at_origin + [
        Root(z * 2.0**exponent, float(np.fmin(error, _WIDEST_ERROR)) * abs(z) * 2.0**exponent)
        for z, error in zip(values, errors, strict=True)
    ]


def _upper_roots(p: Polynomial) -> list[complex]:
    """The real roots of p, and the upper one of each complex pair."""
    return [complex(z) for z in np.roots(p) if z.imag >= 0]


def _product(powers: Powers) -> Polynomial:
    return functools.reduce(np.convolve, [f for f, k in powers for _ in range(k)], np.ones(1))


def least_squares(M: np.ndarray, b: np.ndarray, cutoff: float = 1e-15) -> np.ndarray:
    """The x with ``M x`` nearest to b, whatever the units of x."""
    units = abs(M).max(axis=0)
    units[units == 0] = 1
    return np.linalg.lstsq(M / units, b, rcond=cutoff)[0] / units


def _fitted(powers: Powers, p: Polynomial, size: np.ndarray) -> tuple[Powers, float]:
    """Monic factors whose product is nearer to p, and its distance in units of ``size``.

    Gauss-Newton steps are taken for as long as the distance falls, up to a fixed number.
    """
    best, distance = powers, np.inf
    for _ in range(12):
        residual = (p - _product(powers)) / size
        if not abs(residual).max() < distance:
            break
        best, distance = powers, abs(residual).max()
        # The product changes by k f^(k - 1) df times the other factors. Each df has no leading
        # term.
        slopes = [
            k
            * convolution_matrix(_product([*powers[:i], (f, k - 1), *powers[i + 1 :]]), len(f))[
                :, 1:
            ]
            for i, (f, k) in enumerate(powers)
        ]
        step = least_squares(np.hstack(slopes) / size[:, None], residual)
        steps = np.split(step, np.cumsum([len(f) - 1 for f, _ in powers]))
        powers = [(f + np.append(0, df), k) for (f, k), df in zip(powers, steps, strict=False)]
    return best, distance


def _with_another_repeat(
    powers: Powers, p: Polynomial, size: np.ndarray, noise: float, fits: Iterator
) -> Powers:
    """The factors after the highest repeat is taken out of the last one, or none if it has none.

    A k-fold root is a simple root of derivative k - 1, at which the lower derivatives are small.
    Each fit takes one from ``fits``: at a high degree, nearly every root looks repeated.
    """
    *repeats, (rest, _) = powers
    most, bound = min(len(rest) - 1, _MOST_REPEATS), np.poly(-abs(np.roots(rest)))
    derivatives, bounds = ([np.polyder(f, order) for order in range(most)] for f in (rest, bound))
    for k in range(most, 1, -1):
        z = np.array(_upper_roots(derivatives[k - 1]))
        remainders = np.max(
            [abs(np.polyval(derivatives[i], z)) / np.polyval(bounds[i], abs(z)) for i in range(k)],
            axis=0,
        )
        # This loose test only picks the roots that are worth a fit, which then decides.
        for i in np.argsort(remainders)[: np.sum(remainders < noise**0.5)]:
            known = [*repeats, (real_factor(z[i]), k)]
            if (count := len(p) - len(_product(known)) + 1) < 1:
                continue
            if next(fits, None) is None:
                return []
            quotient = least_squares(
                convolution_matrix(_product(known), count) / size[:, None], p / size
            )
            trial, distance = _fitted([*known, (quotient / quotient[0], 1)], p, size)
            if distance <= noise:
                return trial
    return []


def _condition_numbers(values: list[complex], size: np.ndarray) -> np.ndarray:
    """The relative change of each root per change of the coefficients, with repeats held."""
    all_roots = with_conjugates(values)
    distinct, first, counts = np.unique(all_roots, return_index=True, return_counts=True)
    others = np.array([np.atleast_1d(np.poly(np.delete(all_roots, i))) for i in first])
    slopes = (counts * abs(distinct)) * others.T / size[1:, None]
    conditions = abs(np.linalg.pinv(slopes, rcond=1e-16)).sum(axis=1)
    return conditions[np.searchsorted(distinct, values)]
