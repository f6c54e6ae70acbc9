"""The runner: all that knows of batches, blocks, threads, devices and the cache."""

from .block_sizes import Block
from .blocks import in_parts
from .chunks import MOST_LANES, chunked, in_chunks, lane_count, over_lanes
from .fallback import only_if, or_else, quick_first, repeat
from .programs import compiled, staged
from .public import batched
from .scratch import bounded
