"""Floating-point arrays and block operators as compressed bytes, with no loss."""

import io
import zlib
from collections.abc import Mapping

import numpy as np

from modemix.estimate.linear import Operator
from modemix.spectra import Array


def pack(array: Array) -> Array:
    """Single-precision numbers as bytes: first bytes, second bytes and so on, which shrink best."""
    planes = np.ascontiguousarray(array, dtype="<f4")[..., None].view(np.uint8)
    stream = io.BytesIO()
    np.save(stream, np.ascontiguousarray(np.moveaxis(planes, -1, 0)))
    # Such bytes have runs and uneven frequencies, but no repeated phrases to search for.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    return np.frombuffer(compressor.compress(stream.getbuffer()) + compressor.flush(), np.uint8)


def unpack(packed: Array) -> Array:
    """The array that `pack` was given. Raises `ValueError` if the bytes are damaged."""
    try:
        planes = np.load(io.BytesIO(zlib.decompress(packed.tobytes())))
    except zlib.error as error:
        raise ValueError(str(error)) from error
    return np.stack(list(planes), axis=-1).view("<f4")[..., 0].astype(np.float32, copy=False)


def pack_operator(name: str, operator: Operator) -> dict[str, Array]:
    """Two extensions: the distinct blocks, and which is where, (6, 6), with −1 for zeros."""
    distinct, places = operator.distinct_blocks()
    return {name: pack(np.array(distinct)), f"{name}_PLACES": places}


def unpack_operator(name: str, arrays: Mapping[str, Array]) -> Operator:
    return Operator.from_distinct(unpack(arrays[name]), arrays[f"{name}_PLACES"])
