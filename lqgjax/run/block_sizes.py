"""How many items a CPU core takes at a time, for each kind of program.

A block should run for a millisecond or more, so that the 50 microseconds of calling it do not
count. It should also be short enough for its arrays to stay in the cache, and for a small batch not
to be mostly padding. So the more work an item is, the fewer are in a block. An accelerator has its
own rule, in `accelerator.py`, and of this table heeds only `Block.IN_TURN`.

Inside a program the same numbers serve as the ``width`` of a branch, and `lane_count` gives the
width of a kernel on lanes.
"""

import enum
import math

# The table is for a first argument of this many entries, as a plant of 4 states has.
_ENTRIES = 16
# An item's work grows faster than its entries, but a block's size falls a little more slowly, so
# that the solvers still have a few lanes to vectorize over.
_FALL = 0.75
# The most lanes that a CPU gives a kernel at a time, which `lane_count` does for small matrices.
MOST_LANES = 512


class Block(enum.IntEnum):
    """The items in a block, by the work that a program does for each."""

    # Items whose loops differ so much in length, or need so much memory, that they run one by one.
    IN_TURN = 1
    # A thorough method or the search for a failure's cause, which few items of a batch need.
    SAFEGUARD = 8
    # A long loop of heavy steps: a simulation, a search over frequency, or Algorithm 1.
    LONG = 16
    # A descent whose every step is a pair of Gramians.
    DESCENT = 32
    # Work at each of some dozens of frequencies. This is the default.
    SAMPLED = 64
    # The Youla step of the observer route, which samples matrices of half the usual size.
    OBSERVER_STEP = 128
    # A few matrix equations, one after another.
    EQUATIONS = 256
    # One Riccati equation or one pair of Gramians.
    ONE_EQUATION = 512
    # A few products, or one Lyapunov equation.
    ARITHMETIC = 2048

    def items(self, shape: tuple[int, ...]) -> int:
        """The items in a block for a first argument of this shape: a power of two, like a chunk."""
        wanted = int(self * (_ENTRIES / max(math.prod(shape), _ENTRIES)) ** _FALL)
        # Round down to a power of two.
        return 1 << (max(wanted, 1).bit_length() - 1)


def lane_count(size: int) -> int:
    """How many matrices of this size a CPU takes at a time, for a kernel to work within the cache.

    More lanes give the vector instructions more to work on, but a larger working set.
    """
    # Each pair is the largest size of a range, and its lanes. Larger matrices go one at a time.
    counts = (4, MOST_LANES), (12, 32), (20, 16), (48, 8)
    return next((count for largest, count in counts if size <= largest), 1)
