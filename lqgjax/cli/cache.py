"""Show where compiled programs are kept, or delete them.

LQGJAX_CACHE_DIR moves the cache, LQGJAX_CACHE_MB limits it, and LQGJAX_CACHE=off turns it off.
"""

import argparse

from . import console

EXAMPLES = """
lqgjax cache
lqgjax cache --clear
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="delete every program")


def run(args: argparse.Namespace) -> int:
    from ..run import cache

    if args.clear:
        cache.clear_cache()
    folder, limit = cache.folder(), cache.limit()
    sizes = [status.st_size for _, status in cache.entries(folder)]
    print(f"{folder}: {len(sizes)} programs, {sum(sizes) / 1e6:.1f} of {limit / 1e6:g} MB")
    if not limit:
        print("The cache is turned off.")
    elif folder.exists() and not cache.is_private(folder):
        print("The cache is not used, because others can write to that folder.")
    return console.OK
