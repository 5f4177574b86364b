"""From a store and a scheduler to an operator."""

import contextlib
import dataclasses
import os
import uuid
from typing import Any

from .. import __version__
from ..engine import Engine
from ..loaders.sources import Request
from ..planner import Choices, Elsewhere, Plan, Shape, make_plan, product_width
from ..settings import Settings
from ..storage.common.errors import ClusterError
from ..storage.common.sizes import parse_size
from ..storage.labels import Labels
from ..storage.remote import is_url, redacted
from ..storage.store import Store
from ..supply.protocol import Supplied, require_room_for_pairs
from .operator import ClusterOperator
from .rounds import Patience, Rounds
from .workers import Workers

_CONNECT_SECONDS = 5
# An answer is held this many times over as it comes in: as received, and as decoded.
_COPIES = 2


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise ClusterError("--scheduler needs Dask; install oocpi with its 'dask' extra") from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, name="oocpi")
    except Exception as error:  # Dask has several types for a bad address and for no answer
        raise ClusterError(
            f"no Dask scheduler answers at {redacted(address)} ({redacted(str(error))}); "
            "check the address, and that `dask scheduler` is running there"
        ) from None


class ClusterSupplier:
    def __init__(self, store: Store, settings: Settings, request: Request) -> None:
        self._store, self._settings, self._request = store, settings, request
        self._width = product_width(settings, store.manifest.facts)
        self._answer_bytes = _COPIES * 8 * store.manifest.rows * self._width

    def plan(self, saved: Choices | None) -> Plan:
        store = self._store
        require_room_for_pairs(self._settings, store.manifest.rows)
        # The vectors on their way out, and one answer with a repeat of it.
        shape = Shape(Elsewhere(store.matrix.bounds), store.manifest.facts, store.held_bytes + 3 * self._answer_bytes)
        return dataclasses.replace(make_plan(shape, self._settings, self._request.budget, 1, saved), resident_blocks=0)

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> Supplied:
        store, settings = self._store, self._settings
        client = settings.client or cleanup.enter_context(contextlib.closing(_connect(str(settings.scheduler))))
        job = {
            "name": uuid.uuid4().hex,
            "version": __version__,
            "path": store.path if is_url(store.path) else os.path.abspath(store.path),
            "identity": store.identity,
            "memory": settings.worker_memory and parse_size(settings.worker_memory),
            "whole_blocks": settings.is_sampled,
            "width": self._width,
        }
        workers = cleanup.enter_context(contextlib.closing(Workers(client, job)))
        window = 1 + (plan.budget - plan.total) // (2 * self._answer_bytes)
        rounds = Rounds(workers, store.matrix.sizes(settings.is_sampled), window, engine.watch)
        patience = Patience(settings.backups, settings.deadline, settings.quorum)
        operator = ClusterOperator(rounds, store.matrix.bounds, store.manifest.facts, patience, engine.counters)

        def report() -> dict[str, int]:
            return {"workers": len(workers.seen), **dataclasses.asdict(rounds.tally)}

        return Supplied(operator, operator.scale, store.identity, report=report)

    def labels(self) -> Labels | None:
        return self._store.labels()
