"""The check on a path that the caller gives. This module does not import JAX."""

import os
import re
from pathlib import Path

from .errors import InputError

# The start of a URL. One slash after the scheme is enough, since pathlib drops the second. A scheme
# has at least two characters, since one letter is a Windows drive. Schemes can be chained, as in
# simplecache::s3://bucket.
_URL = re.compile(r"\s*[a-z][\w+.-]+(::?[a-z][\w+.-]*)*:[/\\]", re.IGNORECASE)


def refuse_url(path: str | os.PathLike) -> None:
    """Raise for a URL. The system would take ``s3://bucket`` for a local folder named ``s3:``."""
    name = os.fsdecode(path)
    if _URL.match(name):
        raise InputError(
            f"{name} is a URL, and lqgjax reads and writes only local files. Use a local path and "
            "copy the files, or mount the storage. If it is a local name, give its absolute path."
        )


def local_folder(path: str | os.PathLike) -> Path:
    """The path with ``~`` expanded, in a form whose files pass `refuse_url` too."""
    refuse_url(path)
    folder = Path(path).expanduser()
    # A relative folder such as `ab:` is no URL, but the paths of its files would look like one.
    return folder.absolute() if _URL.match(f"{folder}/") else folder
