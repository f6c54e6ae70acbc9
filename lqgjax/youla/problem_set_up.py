"""What a `YoulaProblem` keeps: its status, the sampled problem and any whitening."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..base.derivatives import with_derivative_of
from ..base.status import Status, first_failure
from ..base.trees import all_finite
from ..run import Block, chunked, compiled, staged
from ..systems.controller import Controller
from ..systems.embedding import full_embedding, reducing_embedding
from ..systems.loop import ClosedLoop, Route, closed_loop, loop_status
from ..systems.optimum import find_optimum
from ..systems.plant import Plant
from ..transfer.basis import Basis, PoleResidue
from ..transfer.function import check_basis
from .innovation import sample_beside
from .sampled import chunk_width, sample
from .whitening import SpectralBasis, by_spectral_factors, by_triangular_factor


def retyped(basis: Basis, kind: type[PoleResidue]) -> PoleResidue:
    """The same poles as a basis of the class ``kind``, made without calling its constructor."""
    new = object.__new__(kind)
    vars(new).update(sections=check_basis(basis).sections)
    return new


@staged("reduced", "whitened")
def set_up(plant: Plant, k0: Controller, basis: Any, reduced: bool, whitened: bool) -> tuple:
    """The status, the sampled problem and any whitening, for checked input."""
    loop = closed_loop(plant, k0, Route.QUICK_FIRST)
    return _around(loop, loop_status(loop), basis, reduced, whitened)


@compiled("reduced", "whitened", block=Block.LONG)
def _around(loop: ClosedLoop, status: Array, basis: Any, reduced: bool, whitened: bool) -> tuple:
    """`_fields` as one program. It runs a batch in chunks, except under a derivative."""
    plain = functools.partial(_fields, reduced=reduced, whitened=whitened)
    return with_derivative_of(plain, chunked(plain, chunk_width(loop.plant)))(loop, status, basis)


def _fields(loop: ClosedLoop, status: Array, basis: Any, reduced: bool, whitened: bool) -> tuple:
    """The status, the sampled problem and any whitening, around a loop that has this status.

    A whitened problem on the default basis uses the spectral factors, and so needs the optimum. On
    any other basis it factors the Hessian.
    """
    plant, whitening, optimum_status = loop.plant, None, jnp.int32(Status.OK)
    if whitened and isinstance(basis, SpectralBasis | None):
        optimum = find_optimum(plant)
        at = sample_beside(loop, optimum, basis)
        at = dataclasses.replace(at, basis=retyped(at.basis, SpectralBasis))
        whitening, optimum_status = by_spectral_factors(at, optimum), optimum.status
    else:
        embedding = reducing_embedding(loop) if reduced else full_embedding(loop)
        basis = retyped(basis, PoleResidue) if isinstance(basis, SpectralBasis) else basis
        at = sample(loop, embedding, basis, copies=2)
        whitening = by_triangular_factor(at) if whitened else None
    status = first_failure(
        (status == Status.OK, status),
        (optimum_status == Status.OK, optimum_status),
        (whitening is None or all_finite(whitening), Status.ILL_CONDITIONED),
    )
    return status, dataclasses.replace(at, spectra=at.spectra.for_the_cost()), whitening
