"""The command line: it parses, calls the Python interface, and prints."""

import atexit
import gc
import os
import signal
import sys

from ..core.errors import OocpiError, printable

__all__ = ["main"]


def main() -> None:
    # A polite kill cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # OpenBLAS threads would spin for milliseconds after each call, on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    # The libraries make hundreds of thousands of lasting objects, which the collector would walk again and again.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        from .commands import app

        app(prog_name="oocpi")
    except KeyboardInterrupt:
        sys.exit(130)
    except MemoryError:
        _fail("the system ran out of memory; lower --memory to what it really has free")
    except OocpiError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename or 'a file'}: {error.strerror or error}; check the name, permissions and disk")


def _fail(message: str) -> None:
    print("error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    sys.exit(1)
