"""Reading a whole store to list everything that is wrong with it."""

from oocpi.core.events import Listener, Progress

from .files import allocate
from .store import DamagedStore, Store


def find_damage(path: str, listener: Listener) -> list[str]:
    """One line for each damaged part; none for a sound store."""
    try:
        store = Store(path, general=True)
    except DamagedStore as error:
        return [error.problem]
    problems = []
    with store:
        readers = [store.matrix, store.quantised, *store.levels[-1:]] if store.quantised else [store.matrix]
        done, total = 0, sum(int(reader.sizes(True).sum()) for reader in readers)
        for reader in readers:
            sizes = reader.sizes(True)
            buffer = allocate(int(reader.footprints(True).max()))
            for index, size in enumerate(sizes.tolist()):
                try:
                    reader.read(index, True, buffer)
                except DamagedStore as error:
                    problems.append(error.problem)
                done += size
                listener(Progress("verifying", done, total))
        for name in store.manifest.tables:
            try:
                store.table(name)
            except DamagedStore as error:
                problems.append(error.problem)
    return problems
