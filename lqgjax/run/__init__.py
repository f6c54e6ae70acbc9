"""The runner: all that knows of batches, blocks, threads, devices and the cache."""

from .block_sizes import MOST_LANES, Block, lane_count
from .blocks import in_parts
from .chunks import chunked, in_chunks, over_lanes
from .fallback import only_if, or_else, quick_first, repeat
from .programs import compiled, staged
from .public import batched
from .scratch import bounded
