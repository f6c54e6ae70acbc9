"""The headers of Parquet pages, which Parquet's checksums leave out and pyarrow does not show.

They are structs in Thrift's compact protocol, whose fields go by the numbers in parquet.thrift.
These are the fields that are read here:

- In every page's header, 1 is the kind of page, 3 the size of its stored body, and 4 its checksum.
- Inside that, each kind of page has a header of its own, in which 1 is the number of entries.
- In that of a data page of version 2, fields 5 and 6 are the lengths in bytes of the definition
  levels and of the repetition levels.
"""

import io
from collections.abc import Iterator
from typing import Any

import pyarrow.parquet as pq

# Thrift's codes for the types of fields.
_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
# Parquet's codes for the kinds of pages, and for the encodings.
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3
_ENCODINGS = {0: "PLAIN", 2: "PLAIN_DICTIONARY", 3: "RLE", 8: "RLE_DICTIONARY"}
# For each kind of page: the field that holds its own header, and the fields there that name an
# encoding.
_LAYOUTS = {_DATA: (5, (2, 3, 4)), _DICTIONARY: (7, (2,)), _DATA_V2: (8, (4,))}


def has_sound_pages(column: pq.ColumnChunkMetaData, levels: pq.ColumnSchema, data: bytes) -> bool:
    """Whether the pages fill the column and agree with the footer. A damaged header may raise."""
    start = column.dictionary_page_offset or column.data_page_offset
    stream, entries = io.BytesIO(data[start : start + column.total_compressed_size]), 0
    for kind, header, body in _pages(stream, column.total_compressed_size):
        if any(_ENCODINGS[header[field]] not in column.encodings for field in _LAYOUTS[kind][1]):
            return False
        entries += 0 if kind == _DICTIONARY else header[1]
        # Version 2 keeps the lengths of the levels in the header, and they place the values.
        if kind == _DATA_V2 and (header[6], header[5]) != _level_lengths(body, header[1], levels):
            return False
    return entries == column.num_values


def _pages(stream: io.BytesIO, size: int) -> Iterator[tuple[int, dict, io.BytesIO]]:
    """Each page's kind, its own header and its body."""
    while stream.tell() < size:
        header = _struct(stream)
        if 4 not in header:
            raise ValueError("The page has no checksum.")
        yield header[1], header[_LAYOUTS[header[1]][0]], io.BytesIO(_take(stream, header[3]))


def _level_lengths(body: io.BytesIO, entries: int, levels: pq.ColumnSchema) -> tuple[int, ...]:
    """The bytes that the repetition and the definition levels of so many entries take."""
    lengths = []
    for highest in levels.max_repetition_level, levels.max_definition_level:
        start, bits, left = body.tell(), highest.bit_length(), entries
        while bits and left > 0:
            # The lowest bit tells the kind of run: `count` groups of eight packed levels, or one
            # byte with a level that is repeated `count` times.
            count, packed = divmod(_varint(body), 2)
            _take(body, count * bits if packed else 1)
            left -= 8 * count if packed else count
        lengths.append(body.tell() - start)
    return tuple(lengths)


def _struct(stream: io.BytesIO) -> dict[int, Any]:
    """Read a Thrift struct, and return its integers and nested structs by their field numbers."""
    fields: dict[int, Any] = {}
    number = 0
    # A field begins with a byte whose high half is the step from the last field's number, and whose
    # low half is its type. A Boolean's type is also its value. A zero byte ends the struct.
    while byte := _take(stream, 1)[0]:
        step, kind = divmod(byte, 16)
        number += step
        if not step or kind not in (_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT):
            raise ValueError("No page header has such a field.")
        if kind in (_I32, _I64):
            # Integers are in zigzag form, with the sign in the lowest bit.
            size, negative = divmod(_varint(stream), 2)
            fields[number] = ~size if negative else size
        elif kind == _BINARY:
            _take(stream, _varint(stream))
        elif kind == _STRUCT:
            fields[number] = _struct(stream)
    return fields


def _varint(stream: io.BytesIO) -> int:
    """Read an unsigned integer of up to ten bytes, with seven bits in each and the lowest first."""
    value = 0
    for shift in range(0, 70, 7):
        more, part = divmod(_take(stream, 1)[0], 128)
        value |= part << shift
        if not more:
            return value
    raise ValueError("The number does not end.")


def _take(stream: io.BytesIO, size: int) -> bytes:
    """Read exactly ``size`` bytes, or raise."""
    if size < 0 or len(data := stream.read(size)) < size:
        raise ValueError("The page runs past its column.")
    return data
