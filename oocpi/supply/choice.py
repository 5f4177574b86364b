"""From a source to its supplier: a store as it is, a dense array where it lies, or a temporary store."""

import os
from typing import Any

from ..loaders.formats import open_source
from ..loaders.sources import DenseSource, InputOptions, Request
from ..planner import least_memory
from ..settings import Settings
from ..storage.common.errors import InputError
from ..storage.store import open_if_store
from .in_place import InPlaceSupplier
from .protocol import Supplier, require_room_for_pairs
from .rows import RowSupplier
from .stores import StoreSupplier, converted


def find_supplier(source: Any, settings: Settings, request: Request) -> Supplier:
    if isinstance(source, str | os.PathLike) and (store := open_if_store(os.fspath(source))):
        request.cleanup.enter_context(store)
        for name, default in vars(InputOptions()).items():
            if getattr(settings, name) != default:
                flag = name.replace("_", "-")
                raise InputError(f"{request.name} is a store already, so --{flag} cannot apply; pass it to convert")
        if not settings.on_cluster:
            return StoreSupplier(store, settings, request)
        from ..cluster.supplier import ClusterSupplier

        return ClusterSupplier(store, settings, request)
    if settings.on_cluster:
        raise InputError(
            f"workers open the matrix themselves, and {request.name} is not a store; "
            "check the name, or convert it to one that all of them can see"
        )

    def reserve(rows: int) -> int:
        require_room_for_pairs(settings, rows)
        return least_memory(settings, rows)

    request.reserve = reserve
    opened = open_source(source, request)
    if settings.block_rows == 1 and not settings.symmetrize and (rows := RowSupplier.of(source, settings, request)):
        return rows
    if isinstance(opened, DenseSource) and opened.lasting and not settings.symmetrize:
        return InPlaceSupplier(opened, settings, request)
    return converted(opened, settings, request)
