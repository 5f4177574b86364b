"""Zarr groups, opened by the library. Importing it takes a fifth of a second, so it waits until it is needed."""

from typing import Any

import zarr
from zarr.storage import FsspecStore, LocalStore

from ..remote import file_system, is_url, storage_options


class _RenewingStore(FsspecStore):
    """Takes its session anew for each request, so that a store which is open follows renewed credentials."""

    @property
    def fs(self) -> Any:
        return file_system(f"{self._protocol}://", asynchronous=True)

    @fs.setter
    def fs(self, system: Any) -> None:
        self._protocol = system.protocol if isinstance(system.protocol, str) else system.protocol[0]


def _zarr_store(path: str, read_only: bool) -> Any:
    if not is_url(path):
        return LocalStore(path, read_only=read_only)
    system = file_system(path)
    if "file" in system.protocol:
        return LocalStore(system._strip_protocol(path), read_only=read_only)
    if not system.async_impl:
        return FsspecStore.from_url(path, storage_options(path) | {"use_listings_cache": False}, read_only)
    return _RenewingStore(file_system(path, asynchronous=True), read_only, system._strip_protocol(path))


def open_to_read(path: str) -> Any:
    # Without the right to list, S3 refuses a missing key, and so the search for Zarr 2's files would fail.
    return zarr.open(_zarr_store(path, True), mode="r", zarr_format=3 if is_url(path) else None)


def open_to_write(path: str, exists: bool) -> Any:
    return zarr.open_group(
        _zarr_store(path, False), mode="r+" if exists else "w-", zarr_format=3, use_consolidated=False
    )
