"""The entries of a transfer matrix as they were given: by coefficients, or by roots."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import InputError
from ..limits import MAX_DEGREE, MAX_ORDER, MAX_POLES
from .roots import Root, roots_of

_EPS = float(np.finfo(float).eps)
# Last and first coefficients may be round-off if they are this far below their neighbour, on the
# scale of the fastest pole.
_SLOW_DUST, _FAST_DUST = 1e-13, 1e-10


@functools.lru_cache(maxsize=64)
def _shared_roots(polynomial: tuple[float, ...], noise: float) -> list[Root]:
    """`roots_of` with a cache, since the entries of a matrix often have one denominator."""
    return roots_of(np.array(polynomial), noise)


class Factored(NamedTuple):
    """``gain prod(s - zero) / prod(s - pole)``, with one `Root` for each complex pair."""

    zeros: list[Root]
    poles: list[Root]
    gain: float


@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients:
    """``num(s) / den(s)``, highest power first. Make one with `from_coefficients`."""

    num: np.ndarray
    den: np.ndarray

    @property
    def gain(self) -> float:
        """The ratio of the leading coefficients."""
        return float(self.num[0] / self.den[0])

    @property
    def degree(self) -> int:
        """The number of poles."""
        return len(self.den) - 1

    @functools.cached_property
    def zeros(self) -> np.ndarray:
        """The roots of num, roughly."""
        return np.roots(self.num)

    @functools.cached_property
    def poles(self) -> np.ndarray:
        """The roots of den, roughly."""
        return np.roots(self.den)

    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at the points s, and their condition numbers for the coefficients."""
        num, den = np.polyval(self.num, s), np.polyval(self.den, s)
        num_size, den_size = (np.polyval(abs(p), abs(s)) for p in (self.num, self.den))
        return num / den, num_size / abs(num) + den_size / abs(den)

    def factored(self, noise: float) -> Factored:
        """The roots, if the coefficients have this relative error."""
        zeros = roots_of(self.num, noise) if self.gain else []
        return Factored(zeros, list(_shared_roots(tuple(self.den), noise)), self.gain)

    @property
    def lag(self) -> int:
        """How many poles at the origin the entry can lose and stay proper: its delay in z."""
        return len(self.den) - max(len(np.trim_zeros(self.den, "b")), len(self.num))

    def advanced(self, samples: int) -> "Coefficients":
        """The entry without this many of its poles at the origin."""
        return Coefficients(self.num, self.den[:-samples]) if samples and self.gain else self

    def without_dust(self) -> "Coefficients":
        """The entry with zeros for coefficients that may be round-off, or itself if none may be."""
        rate = abs(self.poles).max(initial=0)
        if not rate:
            return self
        num, den = (_without_last(p, rate, _SLOW_DUST) for p in (self.num, self.den))
        num = _without_last(num[::-1], 1 / rate, _FAST_DUST)[::-1]
        same = np.array_equal(num, self.num) and np.array_equal(den, self.den)
        return self if same else from_coefficients(num, den)


@dataclasses.dataclass(frozen=True, eq=False)
class Roots:
    """``gain prod(s - zeros) / prod(s - poles)``. Make one with `from_roots`."""

    zeros: np.ndarray
    poles: np.ndarray
    gain: float

    @property
    def degree(self) -> int:
        """The number of poles."""
        return len(self.poles)

    @property
    def lag(self) -> int:
        """How many poles at the origin the entry can lose and stay proper: its delay in z."""
        return len(self.poles) - max(int(np.count_nonzero(self.poles)), len(self.zeros))

    def advanced(self, samples: int) -> "Roots":
        """The entry without this many of its poles at the origin."""
        poles = np.delete(self.poles, np.flatnonzero(self.poles == 0)[:samples])
        return Roots(self.zeros, poles, self.gain) if samples else self

    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at the points s, and their condition numbers for the roots."""
        value, condition = np.full(s.shape, self.gain, complex), np.ones(s.shape)
        for i, pole in enumerate(self.poles):
            value *= (s - self.zeros[i] if i < len(self.zeros) else 1) / (s - pole)
        for root in (*self.zeros, *self.poles):
            condition += abs(root) / abs(s - root)
        return value, condition

    def factored(self, noise: float) -> Factored:
        """The roots themselves, if they have this relative error."""
        zeros, poles = (
            [Root(complex(z), noise * abs(z)) for z in roots if z.imag >= 0]
            for roots in (self.zeros, self.poles)
        )
        return Factored(zeros, poles, self.gain)

    def without_dust(self) -> "Roots":
        """The entry unchanged, since roots are taken as they are given."""
        return self


Ratio = Coefficients | Roots


def from_coefficients(num: Any, den: Any, inverse: bool = False) -> Coefficients:
    """A checked, proper ratio of polynomials. ``inverse`` ones are in rising powers of 1 / z."""
    num, den = (
        checks.real_array(name, p, np.dtype(float)).ravel()
        for name, p in (("The numerator", num), ("The denominator", den))
    )
    length = max(len(num), len(den)) * inverse
    num, den = (np.trim_zeros(np.pad(p, (0, max(length - len(p), 0))), "f") for p in (num, den))
    if not len(den):
        raise InputError("The denominator is zero.")
    if not len(num):
        return Coefficients(np.zeros(1), np.ones(1))
    _require_proper(len(num) - 1, len(den) - 1)
    if (degree := max(len(np.trim_zeros(p, "b")) for p in (num, den)) - 1) > MAX_DEGREE:
        raise InputError(
            f"The transfer function has degree {degree}, past the limit of {MAX_DEGREE} for "
            "coefficients. Give its zeros, poles and gain, or a state-space model."
        )
    return Coefficients(num, den)


def from_roots(zeros: Any, poles: Any, gain: Any) -> Roots:
    """A checked, proper ratio with real coefficients."""
    gain = checks.real_array("The gain", np.real_if_close(gain), np.dtype(float))
    if gain.size != 1:
        raise InputError(f"The gain must be one number, but it has shape {gain.shape}.")
    zeros, poles = _paired("zeros", zeros), _paired("poles", poles)
    if not gain.item():
        return Roots(zeros[:0], poles[:0], 0.0)
    _require_proper(len(zeros), len(poles))
    return Roots(zeros, poles, gain.item())


def _require_proper(zeros: int, poles: int) -> None:
    if zeros > poles:
        raise InputError(
            f"The transfer function must be proper, but its numerator has degree {zeros} and its "
            f"denominator degree {poles}. Add the poles that limit its bandwidth."
        )


def _paired(name: str, roots: Any) -> np.ndarray:
    """Roots that are real or in conjugate pairs to round-off, made exactly so."""
    roots = np.asarray(roots, complex).ravel()
    if np.count_nonzero(roots) > MAX_POLES or len(roots) > MAX_ORDER:
        raise InputError(
            f"There are {len(roots)} {name}, past the limit of {MAX_POLES}. Reduce the model, or "
            "give it in state space."
        )
    if not np.isfinite(roots).all():
        raise InputError(f"One of the {name} is NaN or infinite.")
    is_real = abs(roots.imag) <= 100 * _EPS * abs(roots)
    paired, unpaired = list(roots[is_real].real), list(roots[~is_real])
    while unpaired:
        z = unpaired.pop()
        distances = abs(np.conj(unpaired) - z)
        if not (distances <= 1e4 * _EPS * abs(z)).any():
            raise InputError(
                f"The {name} must be real or in conjugate pairs, but {z:.6g} has no partner."
            )
        del unpaired[distances.argmin()]
        paired += [z, z.conjugate()]
    return np.array(paired, complex)


def _without_last(p: np.ndarray, rate: float, dust: float) -> np.ndarray:
    """The polynomial with zeros for its last coefficients, if they are negligible.

    They are if, at ``|s| = rate``, each of their terms is at most ``dust`` times the term that
    comes before them all.
    """
    terms = abs(p) * rate ** -np.arange(len(p), dtype=float)
    for count in range(1, len(p)):
        if terms[count:].max() <= dust * terms[count - 1]:
            return np.append(p[:count], np.zeros(len(p) - count))
    return p
