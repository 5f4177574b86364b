"""NumPy's .npy files."""

import tokenize
from typing import IO, Any

import numpy as np

from ..raw import raw_source, stored_type
from ..sources import DenseSource, Request
from .preview import Preview

OPTIONS = ()


def recognises(preview: Preview) -> bool:
    return preview.magic.startswith(b"\x93NUMPY")


def read_header(file: IO[bytes], request: Request) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Shape, whether the order is Fortran's, and type. Leaves `file` at the first value."""
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise request.error(f"does not have a valid .npy header ({error}); save it again") from error


def load(preview: Preview, request: Request) -> DenseSource:
    return load_file(preview.path, request)


def load_file(path: str, request: Request) -> DenseSource:
    with open(path, "rb") as file:
        shape, fortran_order, dtype = read_header(file, request)
        offset = file.tell()
    request.declare(shape, stored_type(request, dtype).itemsize)
    height, width = shape[::-1] if fortran_order else shape
    source = raw_source(request, path, offset, height, dtype, columns=width, transposed=fortran_order)
    source.lasting = True
    return source
