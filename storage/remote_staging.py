"""Writing a store to object storage, which cannot rename.

Each conversion writes its arrays to a group of its own, and then makes them the store by writing one
object: the root's metadata, which holds the manifest and the group's name.
"""

import contextlib
import json
import re
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from oocpi.core.errors import InputError, StoreError
from oocpi.core.events import Listener, Note, log_notes

from .backends import GROUP_KEY, MANIFEST_KEY
from .remote import file_system, reaching, redacted, storage_options

_GROUP = re.compile(r"data-(\d+)-[0-9a-f]+")
# The group of a conversion that began this long ago, and has not finished, is taken for abandoned.
_ABANDONED_SECONDS = 7 * 86400
_REMOVERS = 8


def _children(url: str) -> list[str]:
    try:
        return [name.rstrip("/").rpartition("/")[2] for name in file_system(url).ls(url, detail=False)]
    except FileNotFoundError:
        return []


def _attributes(url: str) -> dict[str, Any]:
    try:
        return json.loads(file_system(url).cat_file(f"{url}/zarr.json"))["attributes"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}


def require_replaceable_url(url: str, force: bool) -> None:
    storage_options(url)
    if not url.endswith(".zarr"):
        raise InputError(f"{url}: a store in object storage must end in .zarr")
    with reaching(url):
        taken = any(not _GROUP.fullmatch(name) for name in _children(url))
        if taken and MANIFEST_KEY not in _attributes(url):
            raise StoreError(f"{url} exists and is not an oocpi store, so it is left alone; choose another name")
    if taken and not force:
        raise StoreError(f"{url} already exists; pass --force to replace it, or choose another name")


def remove(url: str) -> None:
    """Remove all below `url`. fsspec's `rm` would take [, * and ? for a pattern, and hide S3's refusals."""
    system = file_system(url)
    found = system.find(url, withdirs=True, detail=True)

    def remove_file(name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            system.rm_file(name)

    with ThreadPoolExecutor(_REMOVERS) as pool:
        list(pool.map(remove_file, [name for name in found if found[name]["type"] != "directory"]))
    # In object storage a folder goes with its last object. Elsewhere it stays.
    if system.isdir(url):
        for name in sorted((name for name in found if found[name]["type"] == "directory"), reverse=True):
            with contextlib.suppress(FileNotFoundError):
                system.rmdir(name)


@contextlib.contextmanager
def staged_group(url: str, force: bool, listener: Listener = log_notes) -> Iterator[str]:
    """The URL of a new group, which becomes the store at `url` if the block ends without an error."""
    name = f"data-{int(time.time())}-{secrets.token_hex(4)}"
    with reaching(url):
        try:
            yield f"{url}/{name}"
            require_replaceable_url(url, force)
        except BaseException as error:
            with contextlib.suppress(Exception):
                remove(f"{url}/{name}")
            if isinstance(error, FileNotFoundError) and not error.filename:
                raise StoreError(f"{url} cannot be written ({error}); create the bucket first") from None
            raise
        replaced = _attributes(url).get(GROUP_KEY)
        attributes = {MANIFEST_KEY: _attributes(f"{url}/{name}")[MANIFEST_KEY], GROUP_KEY: name}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        file_system(url).pipe_file(f"{url}/zarr.json", json.dumps(root).encode())
        for other in _children(url):
            began = _GROUP.fullmatch(other)
            if other != name and (other == replaced or (began and time.time() - int(began[1]) > _ABANDONED_SECONDS)):
                # The new store is whole by now, so this is no reason to fail.
                try:
                    remove(f"{url}/{other}")
                except OSError as error:
                    cause = redacted(str(error))
                    listener(Note(f"the old data in {url}/{other} could not be removed ({cause}); remove it by hand"))
