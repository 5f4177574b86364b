"""Reading a source without the demand that it be square and symmetric."""

import contextlib

import numpy as np

from oocpi.core.budget import Budget
from oocpi.loaders.formats import open_source
from oocpi.loaders.sources import Expectation, InputOptions, Request


def read_general(path, folder, **options):
    """A file as SVD and PCA are given it: (the matrix, its row labels, its column labels)."""
    with contextlib.ExitStack() as cleanup:
        budget = Budget(2**29)
        request = Request(str(path), InputOptions(**options), budget, 1, print, cleanup, lambda: folder)
        request.expected = Expectation(is_hermitian=False)
        source = open_source(path, request)
        matrix = np.zeros((source.rows, source.columns))
        if hasattr(source, "read"):
            matrix = np.zeros(matrix.shape[:: -1 if source.transposed else 1], source.dtype)
            source.read(0, len(matrix), matrix)
            matrix = matrix.T if source.transposed else matrix
        for rows, columns, values in getattr(source, "batches", ()):
            np.add.at(matrix, (rows, columns), 1 if values is None else values)
        if getattr(source, "mirrored", False):
            matrix = np.where(matrix == 0, matrix.T, matrix)
        return matrix, *(labels and list(labels) for labels in (source.labels, source.column_labels))
