"""The controller's hold on the cluster: who is there, who is free, and the tasks under way."""

import asyncio
import contextlib
import queue
import time
import uuid
import warnings
from dataclasses import dataclass, field
from typing import Any

from ..core.errors import ClusterError, InputError
from .work import BadEntry, WorkOrder
from .worker import entry_point

# Seconds between looks at the list of workers, and to wait for there to be any.
_ROLL_CALL, _EMPTY_SECONDS = 0.5, 30


@dataclass(eq=False)
class Task:
    """`finished` is when the worker was done; `answer` comes after `Workers.fetch`."""

    worker: str
    future: Any
    since: float = field(default_factory=time.monotonic)
    finished: float | None = None
    seconds: float | None = None
    fetching: Any = None
    answer: Any = None
    failed: bool = False


def _fetched(fetching: Any) -> Any:
    """The answer that a fetch has brought, if it has."""
    arrived = fetching and fetching.done() and not fetching.cancelled() and not fetching.exception()
    return fetching.result() if arrived else None


class Workers:
    """A worker has one task at most, so unfinished ones cannot pile up."""

    def __init__(self, client: Any, job: WorkOrder) -> None:
        self._client, self._job, self._entry = client, job, entry_point()
        self._news: queue.SimpleQueue[Task] = queue.SimpleQueue()
        self._busy: dict[str, Task] = {}
        self._present: list[str] = []
        self._called = -_ROLL_CALL
        self.seen: set[str] = set()

    def present(self) -> list[str]:
        """The workers, in the order of their names. Waits a while if there are none."""
        began = time.monotonic()
        while not self._present or time.monotonic() - self._called > _ROLL_CALL:
            try:
                roll = self._client.sync(self._client.scheduler.identity, n_workers=-1, callback_timeout=_EMPTY_SECONDS)
            except Exception as error:  # Dask has several types for a lost connection
                raise ClusterError("the scheduler was lost; start it again, and use --checkpoint to resume") from error
            self._present = sorted(
                roll["workers"], key=lambda address: (str(roll["workers"][address]["name"]), address)
            )
            self._called = time.monotonic()
            self.seen.update(self._present)
            for worker in set(self._busy) - set(self._present):
                self._fail(self._busy.pop(worker))
            if not self._present:
                if self._called - began > _EMPTY_SECONDS:
                    raise ClusterError("the cluster has no workers; start some with `dask worker ADDRESS`")
                time.sleep(_ROLL_CALL)
        return self._present

    def idle(self) -> list[str]:
        return [worker for worker in self.present() if worker not in self._busy]

    def start(self, worker: str, name: str, *arguments: Any) -> Task:
        with warnings.catch_warnings():
            # Dask advises scattering large arguments, but scatter would wait for a frozen worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"oocpi-{name}-{uuid.uuid4().hex}"
            future = self._client.submit(self._entry, name, self._job, *arguments, key=key, workers=[worker])
        task = self._busy[worker] = Task(worker, future)
        future.add_done_callback(lambda _: self._news.put(task))
        return task

    def fetch(self, task: Task) -> None:
        async def gather() -> Any:
            # Client.gather joins the calls that overlap, so one frozen worker would hold up all the answers.
            reply = await self._client.scheduler.gather(keys=[task.future.key])
            return reply["data"][task.future.key] if reply["status"] == "OK" else None

        task.since = time.monotonic()
        task.fetching = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
        task.fetching.add_done_callback(lambda _: self._news.put(task))

    def withdraw(self, task: Task) -> None:
        """Give a task up. Its worker is free again only once it has answered a ping."""
        running = self._busy.get(task.worker) is task
        unanswered = task.fetching is not None and not task.fetching.done() and task.worker not in self._busy
        self._fail(task)
        if running or unanswered:
            self.start(task.worker, "ping")

    def _fail(self, task: Task) -> None:
        task.failed, task.answer = True, None
        if task.fetching:
            task.fetching.cancel()
        task.future.release()

    def listen(self, seconds: float) -> None:
        """Wait up to `seconds` for news, and bring the tasks up to date with all of it."""
        with contextlib.suppress(queue.Empty):
            self._update(self._news.get(timeout=seconds))
            while True:
                self._update(self._news.get_nowait())

    def _update(self, task: Task) -> None:
        if self._busy.get(task.worker) is task:
            del self._busy[task.worker]
        if task.failed:
            return
        if task.future.status == "error" and type(error := task.future.exception()).__name__ != "KilledWorker":
            raise ClusterError(
                f"the worker {task.worker} failed ({type(error).__name__}: {error}); "
                "check that it has the same Python and libraries as the controller"
            )
        if task.fetching is None and task.future.status == "finished":
            task.finished = time.monotonic()
        elif answer := _fetched(task.fetching):
            task.answer, task.fetching = answer, None
            task.future.release()
            if isinstance(task.answer, BadEntry):
                raise InputError(str(task.answer))
            if isinstance(task.answer, str):
                raise ClusterError(f"the worker {task.worker} cannot do the job: {task.answer}")
        elif task.fetching is None or task.fetching.done():
            self._fail(task)

    def close(self) -> None:
        """Ask the workers to free their memory, without waiting for one that does not answer."""
        with contextlib.suppress(Exception):
            answering = self.idle()
            for task in self._busy.values():
                self._fail(task)
            tasks = [self.start(worker, "release") for worker in self.present()]
            until = time.monotonic() + 1
            while time.monotonic() < until and any(not t.future.done() for t in tasks if t.worker in answering):
                time.sleep(0.005)
            for task in tasks:
                task.future.release()
