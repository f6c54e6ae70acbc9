"""Whether the rows in a folder are those of the function that is to resume its sweep.

The digest is asked first. If it is the same, a few rows are computed again, because a digest
cannot see a file that the function reads or the inside of every object. If it differs, the sweep
is refused, unless it is a digest that may differ for the same function. Then every stored row has
to come back.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from ...base.display import printable
from ...base.errors import InputError
from ..chunk_task import ChunkTask
from ..folders.store import FUNCTION_DIFFERS, Store
from ..versions import library_versions, numerical_changes, python_change
from .draws import KEYS_ADVICE
from .function_identity import PREFIX, Survey, identified
from .recheck import WHY_UNCHECKED, Comparison, compare_rows, spread_over
from .release_3_identity import release_3_digest

# Each chunk that is checked gives at least so many rows, since one row is no batch.
_ROWS_PER_CHUNK = 2


class Resumption:
    """The checks of one call of `sweep` with a user's function.

    Args:
        function: The function, before it has run.
        digest: Its digest.
        recheck: How many stored rows to compute again.
        must_run_here: As in `compare_rows`.
        enter: What keeps a context open until the sweep ends.
    """

    def __init__(
        self, function: Callable, digest: str, recheck: int, must_run_here: bool, enter: Callable
    ) -> None:
        self._function, self._digest, self._recheck = function, digest, recheck
        self._must_run_here, self._enter = must_run_here, enter
        self._in_doubt = False

    def may_be_same(self, manifest: dict[str, Any]) -> bool:
        """Whether a folder that has another digest may still be this function's.

        It is if the manifest has accepted this digest before, or has release 3's digest of the
        function. It may be if an upgrade could have changed the digest. The function is then in
        doubt, and `check_rows` compares every stored row.
        """
        stored, versions = manifest["settings"]["function"], library_versions()
        if manifest.get("same_function") == self._digest:
            return True
        is_release_3 = not stored.startswith(PREFIX)
        if is_release_3 and stored == self._enter(identified(self._function, release_3_digest)):
            return True
        if python_change(versions, manifest["versions"]) or not self._recheck:
            return False
        is_upgraded = is_release_3 or manifest["versions"] != versions
        self._in_doubt = is_upgraded and Survey(self._function).rests_on_libraries
        return self._in_doubt

    def check_rows(
        self, store: Store, numbers: Sequence[int], task_of: Callable[[int], ChunkTask]
    ) -> None:
        """Refuse the folder unless the function gives its rows.

        ``numbers`` are those of the stored chunks, and ``task_of`` makes the task for a number.
        """

        def compare(number: int, count: int) -> Comparison:
            return compare_rows(task_of(number), store.read(number), count, self._must_run_here)

        if self._in_doubt:
            for number in numbers:
                _, differences, unchecked = compare(number, store.header["settings"]["count"])
                if differences or unchecked:
                    detail = differences[0] if differences else f"{min(unchecked)!r} varies"
                    raise InputError(
                        f"{store.folder} holds a sweep with other settings: {FUNCTION_DIFFERS} "
                        f"({detail}). Use the same settings to resume it, or give another folder."
                    )
            store.note_same_function(self._digest)
            return
        if not self._recheck:
            return
        places = spread_over(len(numbers), max(self._recheck // _ROWS_PER_CHUNK, 1))
        comparisons = []
        for place in places:
            comparisons.append(compare(numbers[place], math.ceil(self._recheck / len(places))))
            if not all(difference.slight for difference in comparisons[-1].differences):
                break  # It will be refused, and a chunk that differs takes long to compare.
        _judge(store, comparisons)


def _judge(store: Store, found: list[Comparison]) -> None:
    """Raise for a difference in any chunk's comparison, and warn of what could not be checked."""
    versions = numerical_changes(store.header["versions"], store.begun_with)
    differences = [difference for one in found for difference in one.differences]
    # Other versions may have corrected a result, and a sweep must still resume after an upgrade.
    # No correction overturns most of the verdicts, though.
    overturned = {one.row for one in differences if one.is_verdict}
    may_be_corrected = versions and 2 * len(overturned) <= sum(one.rows for one in found)
    if serious := [one for one in differences if not (may_be_corrected and one.slight)]:
        cause = f"Or the other versions are the cause: {versions}. " if versions else ""
        raise InputError(
            f"{store.folder} holds rows that this function does not give: {serious[0]}. The "
            f"function differs, in something that it uses, such as a file or a library. {cause}"
            "Give another folder, or pass recheck=0 to keep the stored rows all the same."
        )
    if differences:
        warnings.warn(
            f"{store.folder} holds rows that differ from what these versions give: "
            f"{differences[0]}. They are kept. Give another folder to compute them again.",
            stacklevel=4,
        )
    if unchecked := sorted(set().union(*(one.unchecked for one in found))):
        message = (
            f"The stored columns {printable(str(unchecked))} of {store.folder} could not be "
            f"checked. {WHY_UNCHECKED} If it draws from a generator with one seed, new rows repeat "
            f"the draws of stored ones. {KEYS_ADVICE}"
        )
        if not store.header["settings"]["function"].startswith(PREFIX):
            message += " The lqgjax that began this sweep may have shared one draw over a chunk."
        warnings.warn(message, stacklevel=4)
