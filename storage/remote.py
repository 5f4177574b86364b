"""Object storage through fsspec: ranged reads with bounded retries, and errors that hide credentials."""

import contextlib
import functools
import os
import re
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from oocpi.core.arrays import Bytes
from oocpi.core.errors import InputError, StoreError
from oocpi.core.sizes import MIB

# One request for this much keeps a connection busy, and a block still takes several at once.
_RANGE_BYTES = 4 * MIB
_ATTEMPTS = 3
_PROVIDERS = ("AWS_", "AZURE_", "GOOGLE_")
_SECRETS = re.compile(r"SECRET|TOKEN|PASSWORD|_KEY|CONNECTION_STRING")


def is_url(path: object) -> bool:
    return isinstance(path, str) and re.match(r"[a-zA-Z][\w+]+://", path) is not None


def redacted(text: str) -> str:
    """`text` without the passwords and queries of its URLs, or any secret from the environment."""
    text = re.sub(r"(?<=://)[^\s@]*:[^\s@]*@", "***@", text)
    text = re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1?***", text)
    for name, value in os.environ.items():
        if _SECRETS.search(name) and len(value) > 7:
            text = text.replace(value, "***")
    return text


def storage_options(url: str) -> dict[str, Any]:
    """What fsspec needs beside the user's own configuration. Refuses a URL that cannot be used."""
    if re.search(r"://[^/]*:.*@|\?", url):
        raise InputError(
            f"{redacted(url)} carries credentials, which would show in messages; put them in the "
            "environment or in the provider's configuration file"
        )
    protocol = url.partition("://")[0]
    try:
        import fsspec

        fsspec.get_filesystem_class(protocol)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url} cannot be opened ({error}); S3 needs oocpi's 'cloud' extra") from error
    if protocol not in ("s3", "s3a"):
        return {}
    configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {"config_kwargs": {"retries": {"mode": "standard", "total_max_attempts": _ATTEMPTS}, **configured}}


def limit_retries(system: Any) -> Any:
    """s3fs retries round botocore's retries, twice over; multiplied, those would take minutes."""
    if hasattr(system, "retries"):
        system.retries = 2
    return system


@functools.lru_cache(maxsize=8)
def _file_system(protocol: str, asynchronous: bool, environment: object) -> Any:
    import fsspec

    options = storage_options(f"{protocol}://") | {"skip_instance_cache": True, "use_listings_cache": False}
    if protocol in ("file", "local"):
        options["auto_mkdir"] = True
    return limit_retries(fsspec.filesystem(protocol, asynchronous=asynchronous, **options))


def file_system(url: str, asynchronous: bool = False) -> Any:
    """Sessions are costly to open, so one is kept for as long as the credentials may be the same."""
    return _file_system(url.partition("://")[0], asynchronous, (os.getpid(), *_credentials()))


def _credentials() -> Iterator[object]:
    """Values that change when the credentials are renewed, in the environment or in AWS's files."""
    yield from ((name, os.environ[name]) for name in sorted(os.environ) if name.startswith(_PROVIDERS))
    for variable, default in (("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config")):
        with contextlib.suppress(OSError):
            status = os.stat(os.path.expanduser(os.environ.get(variable, f"~/.aws/{default}")))
            yield status.st_mtime_ns, status.st_size


def read_object(url: str) -> bytes | None:
    """None if there is no such object. Unlike a test for existence, a read that fails is told the reason."""
    try:
        return file_system(url).cat_file(url)
    except (FileNotFoundError, NotADirectoryError):
        return None


def read_ranges(url: str, spans: Sequence[tuple[int, int, int]], buffer: Bytes) -> None:
    """Read each (offset, buffer position, length), all at once."""
    waiting = [
        (offset + first, position + first, min(_RANGE_BYTES, length - first))
        for offset, position, length in spans
        for first in range(0, length, _RANGE_BYTES)
    ]
    system = file_system(url)
    for attempt in range(1, _ATTEMPTS + 1):
        starts, ends = [span[0] for span in waiting], [span[0] + span[2] for span in waiting]
        answers = system.cat_ranges([url] * len(waiting), starts, ends, on_error="return") if waiting else []
        failures = []
        for (offset, position, length), answer in zip(waiting, answers, strict=True):
            if isinstance(answer, bytes) and len(answer) == length:
                buffer[position : position + length] = np.frombuffer(answer, np.uint8)
            elif isinstance(answer, FileNotFoundError):
                raise FileNotFoundError(2, "no such object", url)
            elif isinstance(answer, bytes) and len(answer) > length:
                raise StoreError(
                    f"the server of {url} does not answer requests for a range of bytes, and sent the whole object; "
                    "download the store, or use a server that supports ranges"
                )
            elif isinstance(answer, bytes) or "range is not satisfiable" in str(answer):
                raise EOFError("an object is cut short")
            elif attempt == _ATTEMPTS or isinstance(answer, PermissionError):
                raise answer if isinstance(answer, OSError) else OSError(str(answer))
            else:
                failures.append((offset, position, length))
        if not (waiting := failures):
            return
        time.sleep(0.2 * 2**attempt)


@contextlib.contextmanager
def reaching(url: str) -> Iterator[None]:
    """Explain the failures of the network and the service, as opposed to those of the store."""
    try:
        yield
    except Exception as error:
        library = type(error).__module__.partition(".")[0]
        from_service = library in ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure", "fsspec")
        if not is_url(url) or isinstance(error, FileNotFoundError) or not (from_service or isinstance(error, OSError)):
            raise
        # The next attempt then looks its credentials up afresh, wherever they come from.
        _file_system.cache_clear()
        raise StoreError(f"{url} cannot be reached ({redacted(str(error))}); {_remedy(error)}") from None


def _remedy(error: BaseException) -> str:
    # s3fs turns the service's code into an OSError, and keeps the original as its cause.
    text = f"{error} {error.__cause__}".lower()
    if re.search(r"expiredtoken|tokenrefreshrequired|token.* expired", text):
        return "the credentials have expired, so renew them"
    if "(400) when calling the head" in text:
        return "S3 gives no reason for this kind of request, but the usual one is that the credentials have expired"
    refused = isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)
    if refused or re.search(r"credential|invalidtoken", text):
        return "check the credentials and their rights, and the name"
    return "check the address and the network"
