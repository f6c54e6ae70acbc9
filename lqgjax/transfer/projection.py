"""Stable projection onto a basis, with the truncation error."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base import checks
from ..base.batches import Indexed
from ..base.errors import InputError
from ..base.periods import require_continuous
from ..base.powers import DATA
from ..base.trees import astype, is_traced, nan_unless
from ..linalg.arithmetic.small import safe_sqrt
from ..linalg.eigen.eigenvalue_derivative import following
from ..linalg.eigen.spectrum import spectrum
from ..run import Block, batched, compiled
from ..systems.statespace import StateSpace
from .basis import Basis, PoleResidue
from .function import Transfer, check_basis
from .quadrature import make_grid, quadrature
from .sections import Sections, mirrored_sections


class Projection(Indexed):
    """What `project` returns.

    Attributes:
        transfer: The nearest function on the basis to the stable part, with the same D.
        error: The H2 norm of what that leaves out of the stable part.
    """

    transfer: Transfer
    error: Float[Array, ""]

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.error.shape


@batched()
def project(system: StateSpace | Transfer, basis: Basis | None = None) -> Projection:
    """The stable part of a system, expanded on a basis.

    This is the paper's stable projection, and also the conversion from state space and between
    bases. First derivatives are exact. On the default basis they are NaN if a pole repeats.

    Args:
        system: A `Transfer`, or a `StateSpace` with no pole on the imaginary axis. With such a
            pole, the result under a JAX transform is NaN.
        basis: The basis of the result. The default is the system's own poles, mirrored where
            they are unstable, which leaves no error.

    Example:
        >>> import lqgjax as lj
        >>> lag = lj.StateSpace(-2, 1, 1)
        >>> print(f"{lj.project(lag, lj.Laguerre(4)).error:.4f}")
        0.0062
    """
    if not isinstance(system, StateSpace | Transfer):
        raise InputError(f"system must be a StateSpace or a Transfer, not {type(system).__name__}.")
    require_continuous("project", system, basis)
    checks.require_single("The system", system.D)
    if isinstance(system, StateSpace) and not system.A.size:
        # A static gain is the same system as one with a state that nothing drives.
        (outputs, inputs), zero = system.D.shape, functools.partial(jnp.zeros, dtype=system.D.dtype)
        system = StateSpace(-1, zero((1, inputs)), zero((outputs, 1)), system.D)
    result = _project(system, None if basis is None else check_basis(basis))
    if not is_traced(result) and jnp.isnan(result.error):
        raise InputError("The system has a pole on the imaginary axis, so it has no stable part.")
    return result


def _own_poles(system: StateSpace | Transfer) -> tuple[Sections, Array | bool]:
    """The sections of the system's mirrored poles, and whether the poles are all off the axis."""
    if isinstance(system, Transfer):
        return system.basis.sections, True
    poles = following(system.A, spectrum(system.A), False)
    margin = jnp.finfo(system.A.dtype).eps ** DATA * abs(poles).max()
    return mirrored_sections(poles), (abs(poles.real) > margin).all()


@compiled(block=Block.LONG)
def _project(system: StateSpace | Transfer, basis: Basis | None) -> Projection:
    system_sections, off_axis = _own_poles(system)
    basis = (
        PoleResidue(sections=system_sections)
        if basis is None
        else astype(basis, system_sections.dtype)
    )
    system_sections = jax.lax.stop_gradient(system_sections)
    # Each pole counts twice, so that the rule is exact for a first derivative too. The system's
    # come once more, as the poles of the second basis below.
    poles = jnp.concatenate([system_sections, basis.sections] * 2 + [system_sections])
    rule = quadrature(jax.lax.stop_gradient(poles))
    s = 1j * rule[0]
    samples = jnp.moveaxis(system(s) - system.D, 0, -1)
    coefficients = make_grid(basis, rule).project(samples)
    # Times the basis's all-pass function, a basis on the system's own poles continues the basis
    # and holds all the rest of the stable part.
    all_pass = 1 - basis.realization()[1] @ basis(s)
    rest = make_grid(PoleResidue(sections=system_sections), rule).project(samples * all_pass.conj())
    coefficients, error = nan_unless(off_axis, (coefficients, safe_sqrt(jnp.vdot(rest, rest))))
    return Projection(Transfer(basis, coefficients, system.D), error)
