"""How many kernels a direct call would launch on an A100, counted without one.

The call runs on a simulated GPU, which counts how often the body of each loop and branch runs. Its
programs are then compiled for an A100, which shows how many kernels each of those bodies has. A
label, made from the source and the shapes, says which count belongs to which body.
"""

import collections
import contextlib
import re
import statistics
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax

from lqgjax.run import executables

from .gpu_compiler import a100
from .simulated_gpu import counted_traffic, simulated_gpu

# These operations of XLA launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Launches(NamedTuple):
    """The kernels of one call, and the times that the host waits to test a loop or a branch."""

    kernels: int
    waits: int


@contextlib.contextmanager
def _labelled(counts: collections.Counter | None) -> Iterator[None]:
    """Name each loop of unknown length and each branch. With a counter, count how they run."""
    while_loop, fori_loop, cond = jax.lax.while_loop, jax.lax.fori_loop, jax.lax.cond

    def tally(label: str, event: str) -> None:
        if counts is not None:
            jax.debug.callback(lambda: counts.update([(label, event)]))

    def labelling(body: Callable, state: Any) -> tuple[Any, Callable]:
        code = getattr(getattr(body, "func", body), "__code__", None)
        source = code and (code.co_filename, code.co_firstlineno)
        shapes = [jax.typeof(a).shape for a in jax.tree.leaves(state)]
        label = f"site{zlib.crc32(repr((source, shapes)).encode())}"
        tally(label, "reached")
        return jax.named_scope(label), lambda *state: (tally(label, "ran"), body(*state))[1]

    def counted_while(condition: Callable, body: Callable, state: Any) -> Any:
        scope, body = labelling(body, state)
        with scope:
            return while_loop(condition, body, state)

    def counted_fori(lower: Any, upper: Any, body: Callable, state: Any, **options: Any) -> Any:
        if isinstance(upper, int) and isinstance(lower, int):  # XLA states the length of this one.
            return fori_loop(lower, upper, body, state, **options)
        scope, body = labelling(body, state)
        with scope:
            return fori_loop(lower, upper, body, state, **options)

    def counted_cond(flag: Any, if_true: Callable, if_false: Callable, *operands: Any) -> Any:
        # One line of source makes many branches. The shapes of their results tell them apart.
        scope, if_true = labelling(if_true, (operands, jax.eval_shape(if_false, *operands)))
        with scope:
            return cond(flag, if_true, if_false, *operands)

    jax.clear_caches()
    patches = {"while_loop": counted_while, "fori_loop": counted_fori, "cond": counted_cond}
    with mock.patch.multiple(jax.lax, **patches):
        yield
    jax.clear_caches()


def _kernels_by_body(text: str, sizes: dict[tuple[str, str], list[int]]) -> int:
    """The kernels of a program outside its labelled loops and branches.

    Those inside are added to ``sizes``. Its keys are a label and "ran" for the kernels of each run
    of the body, or a label and "reached" for those of each time that the program gets there. A
    loop, which the host tests again after each run, also has the key of its label and "tested".
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))

    def own_kernels(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            operation = re.search(r" = .*?\s([a-z-]+)\(", line)[1]
            if operation not in ("while", "conditional", "call"):
                total += operation not in _FREE
                continue
            called = re.findall(r"%[\w.-]+", line.split("), ", 1)[-1].split("metadata=")[0])
            parts = [own_kernels(name) for name in called if name in bodies]
            if operation == "call":
                total += parts[0]
            elif known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                total += parts[1] * int(known[1])
            else:
                label = re.findall(r"site\d+", line)[-1]
                # A loop runs its test once more than its body. A branch runs one side or the other.
                first, body = parts[::-1] if "true_computation" in line else parts
                sizes[label, "reached"].append(first)
                sizes[label, "ran"].append(body + (first if operation == "while" else -first))
                if operation == "while":
                    sizes[label, "tested"].append(1)
        return total

    return own_kernels(re.search(r"^ENTRY (%\S+)", text, re.M)[1])


def launches(function: Callable, *batches: Any) -> list[Launches]:
    """What the direct call ``function(batch)`` launches, for each batch. They share programs."""
    counts: collections.Counter = collections.Counter()
    runs = []
    with mock.patch.dict("os.environ", LQGJAX_CACHE="off"), simulated_gpu():
        with _labelled(counts):
            for batch in batches:
                with counted_traffic() as traffic:
                    jax.block_until_ready(function(batch))
                    jax.effects_barrier()
                runs.append((traffic.programs, counts.copy()))
                counts.clear()
            made = executables._programs.items()
            calls = {id(program.executable.result()): call for (call, _), program in made}
        sizes: dict = collections.defaultdict(list)
        outside = {}
        with _labelled(None):
            for key in {id(program) for programs, _ in runs for program, _ in programs}:
                lowered, *_ = executables._lowered(calls[key]._replace(device=a100()), unique=False)
                outside[key] = _kernels_by_body(lowered.compile().as_text(), sizes)

    def total(programs: list, counts: collections.Counter) -> Launches:
        kernels = sum(outside[id(program)] for program, _ in programs)
        waits = 0
        for (label, event), times in counts.items():
            if (label, event) in sizes:  # The compiler drops a loop whose results are not used.
                kernels += times * statistics.mean(sizes[label, event])
                waits += times * (event == "reached" or (label, "tested") in sizes)
        return Launches(round(kernels), waits)

    return [total(*run) for run in runs]
