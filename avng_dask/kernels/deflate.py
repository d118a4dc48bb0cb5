"""Deflate (RFC 1951) for tiles of noisy counts, in which searching for matches takes long and finds little.

Bytes are Huffman coded. The one match is of a whole piece with that a row above, as in no data or a repeated row.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from avng_dask.kernels.buffers import scratch
from avng_dask.kernels.jit import filling_kernel, formula, step

U: Any = np.uint64  # mixed with a signed integer, it would become a float

ROW_BYTES = 512
_PIECE_BYTES = 64
_WORD_BYTES = 8
_SAMPLED_PIECES = 13  # every so many; it shares no factor with the pieces of a row

# Section 3.2.5: a length of 59 + 5, and a distance of 385 + 127.
_END, _MATCH, _SYMBOLS = 256, 276, 277
_LENGTH_EXTRA, _LENGTH_EXTRA_BITS = 5, 3
_DISTANCE, _DISTANCE_EXTRA, _DISTANCE_EXTRA_BITS = 17, 127, 7
_LONGEST_CODE = 15
_FRAME_BYTES = 256  # at most, of all but the symbols
_ZLIB_HEADER, _ADLER_PRIME = 0x0178, 65521  # RFC 1950


class _Bits(NamedTuple):
    """Those that wait for a whole word of the output."""

    value: int
    length: int
    words: int
    """How many came before."""


@formula
def _put(bits: _Bits, value: int, length: int, out: np.ndarray) -> _Bits:
    """Up to 32 bits. The word is stored even if it is not full, which is quicker than asking."""
    joined, total = bits.value | (U(value) << bits.length), bits.length + U(length)
    out[bits.words] = joined & U(0xFFFFFFFF)
    return _Bits(joined >> (total & U(32)), total & U(31), bits.words + (total >> U(5)))


@formula
def _reversed(code: int, length: int) -> int:
    """Huffman codes alone are packed from their highest bit."""
    turned = 0
    for bit in range(length):
        turned = 2 * turned + ((code >> bit) & 1)
    return turned


@formula
def _repeats_above(words: np.ndarray, piece: int) -> bool:
    first, differences = piece * (_PIECE_BYTES // _WORD_BYTES), U(0)
    if first < ROW_BYTES // _WORD_BYTES:
        return False
    for word in range(first, first + _PIECE_BYTES // _WORD_BYTES):
        differences |= words[U(word)] ^ words[U(word - ROW_BYTES // _WORD_BYTES)]
    return differences == 0


@filling_kernel
def _count_samples(tiles: np.ndarray, words: np.ndarray, counts: np.ndarray) -> None:
    for tile in range(len(tiles)):
        for piece in range(0, tiles.shape[1] // _PIECE_BYTES, _SAMPLED_PIECES):
            if _repeats_above(words[tile], piece):
                counts[tile, _MATCH] += 1
            else:
                for place in range(piece * _PIECE_BYTES, (piece + 1) * _PIECE_BYTES):
                    counts[tile, tiles[tile, U(place)]] += 1


@step
def _join_lightest(weight: np.ndarray, parent: np.ndarray) -> None:
    """Van Leeuwen's two queues: `weight` starts with the leaves, ascending, and joined nodes come out ascending too."""
    leaves = (len(weight) + 1) // 2
    leaf, joined = 0, leaves
    for node in range(leaves, len(weight)):
        weight[node] = 0
        for _ in range(2):
            if leaf < leaves and (joined == node or weight[leaf] <= weight[joined]):
                child, leaf = leaf, leaf + 1
            else:
                child, joined = joined, joined + 1
            weight[node] += weight[child]
            parent[child] = node


@filling_kernel
def _fill_depths(weights: np.ndarray, parent: np.ndarray, depths: np.ndarray) -> None:
    for tree in range(len(weights)):
        weight, depth = weights[tree], depths[tree]
        while True:
            _join_lightest(weight, parent)
            for node in range(len(weight) - 2, -1, -1):
                depth[node] = depth[parent[node]] + 1
            if depth[0] <= _LONGEST_CODE:
                break
            for node in range(len(weight)):
                weight[node] = (weight[node] + 1) // 2


def code_lengths(counts: np.ndarray) -> np.ndarray:
    """Huffman's for each row of positive counts, which are evened out until no code is too long."""
    order, symbols = counts.argsort(axis=1, kind="stable"), counts.shape[1]
    weights, depths = np.zeros((2, len(counts), 2 * symbols - 1), np.int64)
    weights[:, :symbols] = np.take_along_axis(counts, order, axis=1)
    _fill_depths(weights, np.empty(weights.shape[1], np.int64), depths)
    lengths = np.empty(counts.shape, np.uint8)
    np.put_along_axis(lengths, order, depths[:, :symbols], axis=1)
    return lengths


@step
def _fill_codes(lengths: np.ndarray, codes: np.ndarray) -> None:
    """Section 3.2.2."""
    code = 0
    for length in range(1, _LONGEST_CODE + 1):
        for symbol in range(len(lengths)):
            if lengths[symbol] == length:
                codes[symbol] = _reversed(code, length)
                code += 1
        code *= 2


@step
def _header(lengths: np.ndarray, out: np.ndarray) -> _Bits:
    """Of a last block with codes of its own (section 3.2.7). Each of their lengths takes a plain four bits."""
    bits = _put(_Bits(U(0), U(0), U(0)), _ZLIB_HEADER, 16, out)
    bits = _put(bits, 0b101, 3, out)
    bits = _put(bits, _SYMBOLS - 257, 5, out)
    bits = _put(bits, _DISTANCE, 5, out)
    bits = _put(bits, 19 - 4, 4, out)
    bits = _put(bits, 0, 3 * 3, out)  # the three symbols that repeat a length are not used
    for _ in range(_LONGEST_CODE + 1):
        bits = _put(bits, 4, 3, out)
    for length in lengths:
        bits = _put(bits, _reversed(length, 4), 4, out)
    for distance in range(_DISTANCE + 1):  # the first is never used, and makes the code complete
        bits = _put(bits, _reversed(1 if distance == 0 or distance == _DISTANCE else 0, 4), 4, out)
    return bits


@step
def _adler32(data: np.ndarray) -> int:
    """RFC 1950 section 8.2, with each row's sums taken at once."""
    first: Any = 1
    second: Any = 0
    for start in range(0, len(data), ROW_BYTES):
        row, plain, weighted = data[start : start + ROW_BYTES], np.int32(0), np.int32(0)
        for place in range(ROW_BYTES):
            plain = np.int32(plain + row[place])
            weighted = np.int32(weighted + np.int32(ROW_BYTES - place) * np.int32(row[place]))
        first, second = (first + plain) % _ADLER_PRIME, (second + ROW_BYTES * first + weighted) % _ADLER_PRIME
    return second << 16 | first


@step
def _symbols(
    bits: _Bits, data: np.ndarray, words: np.ndarray, lengths: np.ndarray, codes: np.ndarray, out: np.ndarray
) -> _Bits:
    after_match = _LENGTH_EXTRA | (1 | _DISTANCE_EXTRA << 1) << _LENGTH_EXTRA_BITS
    match = codes[_MATCH] | after_match << lengths[_MATCH]
    match_length = lengths[_MATCH] + _LENGTH_EXTRA_BITS + 1 + _DISTANCE_EXTRA_BITS
    for piece in range(len(data) // _PIECE_BYTES):
        if _repeats_above(words, piece):
            bits = _put(bits, match, match_length, out)
            continue
        for place in range(piece * _PIECE_BYTES, (piece + 1) * _PIECE_BYTES, 2):
            first, second = data[U(place)], data[U(place + 1)]
            pair = U(codes[first]) | U(codes[second]) << U(lengths[first])
            bits = _put(bits, pair, U(lengths[first]) + U(lengths[second]), out)
    return _put(bits, codes[_END], lengths[_END], out)


@filling_kernel
def _compress(
    tiles: np.ndarray, words: np.ndarray, lengths: np.ndarray, codes: np.ndarray, out: np.ndarray, sizes: np.ndarray
) -> None:
    """`words` is a view of `tiles`."""
    for tile in range(len(tiles)):
        stream = out[tile]
        _fill_codes(lengths[tile], codes)
        bits = _symbols(_header(lengths[tile], stream), tiles[tile], words[tile], lengths[tile], codes, stream)
        bits = _put(bits, 0, (U(32) - bits.length) % U(8), stream)
        checksum = _adler32(tiles[tile])
        for shift in range(24, -1, -8):
            bits = _put(bits, checksum >> shift & 0xFF, 8, stream)
        stream[bits.words] = bits.value
        sizes[tile] = U(4) * bits.words + bits.length // U(8)


def compress(tiles: np.ndarray) -> list[memoryview]:
    """A zlib stream for each tile, as `scratch`. Their rows have ROW_BYTES. Many at once share the cost of the GIL."""
    assert tiles[0, 0].nbytes == ROW_BYTES
    data = np.ascontiguousarray(tiles).view(np.uint8).reshape(len(tiles), -1)
    words, sizes = data.view(np.uint64), np.empty(len(tiles), np.int64)
    counts = np.ones((len(tiles), _SYMBOLS), np.int64)  # any symbol may come outside the sample
    _count_samples(data, words, counts)
    out = scratch("deflated", (len(tiles), data.shape[1] * _LONGEST_CODE // 8 + _FRAME_BYTES), np.uint8)
    _compress(data, words, code_lengths(counts), np.empty(_SYMBOLS, np.uint16), out.view(np.uint32), sizes)
    return [stream[:size].data for stream, size in zip(out, sizes, strict=True)]
