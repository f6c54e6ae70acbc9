"""The Parquet file of one chunk: writing it, and telling a whole one from a damaged one."""

import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...base.errors import InputError
from ..rows import SCHEMA
from .pages import has_sound_pages

FORMAT_VERSION = 1
# In the footer, this label is followed by the CRC's eight hexadecimal digits. The blank holds their
# place while the file is encoded.
_CHECKSUM, _BLANK = b"lqgjax-crc32:", b"--------"
# Every chunk of a built-in method has the schema's first columns, up to C_K. One that lacks a later
# column gets nulls.
_FIRST_COLUMNS = 19
# The settings that every sweep has, and their types.
_SETTINGS = {"source": str, "count": int, "method": str, "dtype": str}


class StoredChunk(NamedTuple):
    """The format version, settings and library versions in a chunk's file, and its rows."""

    header: dict[str, Any]
    rows: pa.Table


def encode_chunk(rows: pa.Table, header: dict[str, Any]) -> bytes:
    """The bytes of a chunk's file.

    Parquet's own checksums leave out the footer, so the file gets a checksum of all its bytes.
    """
    metadata = {"lqgjax": json.dumps(header), "checksum": _CHECKSUM + _BLANK}
    rows, buffer = rows.replace_schema_metadata(metadata), pa.BufferOutputStream()
    pq.write_table(
        rows, buffer, compression="zstd", use_dictionary=["message"], write_page_checksum=True
    )
    data = buffer.getvalue().to_pybytes()
    before, _, after = _split_at_checksum(data)
    return b"".join((before, _checksum(before, after), after))


def _split_at_checksum(data: bytes) -> tuple[memoryview, bytes, memoryview]:
    """A file's bytes before its checksum, the checksum's digits, and the bytes after them.

    The digits are `_BLANK` if the file has no checksum.
    """
    view, label_at = memoryview(data), data.rfind(_CHECKSUM)
    if label_at < 0:
        return view, _BLANK, view[:0]
    start = label_at + len(_CHECKSUM)
    end = start + len(_BLANK)
    return view[:start], data[start:end], view[end:]


def _checksum(before: memoryview, after: memoryview) -> bytes:
    return b"%08x" % zlib.crc32(after, zlib.crc32(before))


def read_chunk(path: Path, columns: Sequence[str] | None) -> StoredChunk | None:
    """A chunk's header and rows, or None if its file is gone or damaged.

    The rows have "index" and these columns, or every column if ``columns`` is None. A column that
    the file lacks is filled with nulls.
    """
    try:
        data = path.read_bytes()
    except PermissionError:
        raise
    except OSError:
        return None
    before, checksum, after = _split_at_checksum(data)
    if checksum not in (_BLANK, _checksum(before, after)):
        return None
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        stored = file.schema_arrow.names
        columns = list(dict.fromkeys(["index", *(stored if columns is None else columns)]))
        text = file.metadata.metadata[b"lqgjax"]
        # The header is stored twice, in Parquet's metadata and in Arrow's schema.
        if text != file.schema_arrow.metadata[b"lqgjax"]:
            return None
        header = json.loads(text)
        refuse_newer(path, header)
        present = [name for name in columns if name in stored]
        # A file with no checksum is read in full, since all its columns have to be checked.
        rows = file.read(None if checksum == _BLANK else present, use_threads=False)
        sound = is_header(header) and (checksum != _BLANK or _agrees_with_footer(file, rows, data))
    except Exception as error:  # The decoder raises a dozen types on damaged data.
        # A file whose checksum matched is not damaged, so the error has another cause.
        if checksum != _BLANK or isinstance(error, InputError):
            raise
        return None
    if not sound:
        return None
    for name in set(columns) - set(rows.column_names):
        known = name in SCHEMA.names and "function" not in header["settings"]
        rows = rows.append_column(
            name, pa.nulls(len(rows), SCHEMA.field(name).type if known else None)
        )
    return StoredChunk(header, rows.select(columns).replace_schema_metadata())


def schema_in(path: Path) -> pa.Schema | None:
    """The columns of a chunk's file, or None if it is gone or damaged."""
    chunk = read_chunk(path, [])
    return chunk and pq.read_schema(pa.BufferReader(path.read_bytes())).remove_metadata()


def _agrees_with_footer(file: pq.ParquetFile, rows: pa.Table, data: bytes) -> bool:
    """Whether a file that has no checksum of its own holds what its footer says.

    In such a file, damage shows as columns that overlap or lose entries. The footer's statistics
    are not consulted: pyarrow aborts the process on damaged ones.
    """
    footer, schema = file.metadata, file.schema_arrow
    if any(schema.field(field.name) != field for field in list(SCHEMA)[:_FIRST_COLUMNS]):
        return False
    rows.validate(full=True)
    entries, end = dict.fromkeys(schema.names, 0), 0
    for group in map(footer.row_group, range(footer.num_row_groups)):
        for place, name in enumerate(schema.names):
            column = group.column(place)
            start = column.dictionary_page_offset or column.data_page_offset
            if start < end or not has_sound_pages(column, footer.schema.column(place), data):
                return False
            end = start + column.total_compressed_size
            entries[name] += column.num_values
    return footer.num_rows == len(rows) > 0 and all(
        _entries(rows[name]) == entries[name] for name in rows.column_names
    )


def _entries(values: pa.ChunkedArray) -> int:
    """The number of entries in a column, as Parquet counts them: an empty or null list is one."""
    count = len(values)
    while pa.types.is_list(values.type):
        lengths = pc.list_value_length(values).fill_null(0).to_numpy()
        count += int(np.maximum(lengths - 1, 0).sum())
        values = pc.list_flatten(values)
    return count


def is_header(header: Any) -> bool:
    """Whether parsed JSON has the parts that a manifest and a chunk's header must have."""
    return (
        isinstance(header, dict)
        and isinstance(header.get("format_version"), int)
        and all(isinstance(header.get(part), dict) for part in ("settings", "versions"))
        and isinstance(header.get("files", {}), dict)
        and all(isinstance(header["settings"].get(name), kind) for name, kind in _SETTINGS.items())
        and (isinstance(header["settings"].get("rtol"), float) or "function" in header["settings"])
    )


def refuse_newer(path: Path, header: Any, advice: str = "") -> None:
    """Refuse a file whose header a later release wrote."""
    version = header.get("format_version") if isinstance(header, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this lqgjax reads up to {FORMAT_VERSION}. "
            f"Upgrade lqgjax.{advice}"
        )
