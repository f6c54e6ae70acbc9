"""What a call compiles and runs, as JAX itself shows it."""

import contextlib
import re

import jax
import jaxlib
import pytest

from benchmarks.simulated_gpu import counted_traffic

counts_fusions = pytest.mark.skipif(
    not jaxlib.__version__.startswith("0.10."), reason="each XLA counts its own way"
)


@contextlib.contextmanager
def compilations():
    """The names of the functions that JAX lowers."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def with_programs(function, *args, **kwargs):
    """The result of a direct call, and the text of each different program that it runs."""
    with counted_traffic() as traffic:
        result = function(*args, **kwargs)
    programs = {id(program): program for program, _ in traffic.programs}
    return result, [program.as_text() for program in programs.values()]


def fusions(programs):
    """How many fused loops the programs have. Compiling takes about as long for each."""
    return sum(len(re.findall(r" fusion\(", text)) for text in programs)
