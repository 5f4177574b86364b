"""A digest of everything that goes into a compiled function.

numba builds into a kernel the kernels, intrinsics and constants that it names, from whatever module. They
are taken here from the objects in memory, since a source file may have been edited after it was imported.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.typing.templates import builtin_registry

# What comes from these is known by its name and the package's version.
_LIBRARIES = {"numpy", "numba", "llvmlite", *sys.stdlib_module_names}


def fingerprint(value: object) -> bytes:
    digest = hashlib.sha256()
    setting = sys.version_info, np.__version__, numba.__version__, numba.config.BOUNDSCHECK
    for part in (setting, *_parts(value, (), [])):
        digest.update(f"{part!r}\0".encode())
    return digest.digest()


def _is_own(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(module).partition(".")[0] not in _LIBRARIES


def _is_method(owner: object, member: object) -> bool:
    return isinstance(owner, type) and not issubclass(owner, tuple) and isinstance(member, FunctionType)


def _parts(value: Any, names: tuple[str, ...], seen: list[object]) -> Iterator[object]:
    """Values whose reprs describe `value`. Of a module or a class, only methods and the attributes in `names` count."""
    members: Any = ()
    if isinstance(value, FunctionType | ModuleType | type):
        yield getattr(value, "__module__", None), value.__name__
        if not _is_own(value):
            return
        if (visit := (value, () if isinstance(value, FunctionType) else names)) in seen:
            yield seen.index(visit)
            return
        seen.append(visit)
        if isinstance(value, FunctionType):
            names = tuple(_names(value.__code__))
            members = _ingredients(value, names)
        else:
            # Methods call one another through `self`, which no list of names would follow.
            names += tuple(name for name, member in vars(value).items() if _is_method(value, member))
            members = [(name, getattr(value, name)) for name in (*names, "_fields") if hasattr(value, name)]
    elif isinstance(value, numba.core.dispatcher.Dispatcher):
        members = value.py_func, value.targetoptions, value.locals
    elif isinstance(value, numba.core.extending._Intrinsic):
        members = (value._defn,)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_argcount
        members = value.co_consts
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, tuple | list | dict):
        yield type(value).__name__, len(value), getattr(value, "_fields", None)
        members = value.items() if isinstance(value, dict) else value
    elif isinstance(value, set | frozenset):
        # Their order changes from one process to the next.
        yield sorted(map(repr, value))
    elif isinstance(value, numba.types.ExternalFunction):
        yield value.symbol, value.sig
    else:
        yield value
    for member in members:
        yield from _parts(member, names, seen)


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code names, with those of the functions inside it."""
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _ingredients(function: FunctionType, names: tuple[str, ...]) -> Iterator[object]:
    yield function.__code__, function.__defaults__, function.__kwdefaults__
    yield [(name, function.__globals__[name]) for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # a name that the enclosing function has yet to bind
            yield None
    # What numba compiles in the place of a function with an @overload.
    for known, kind in builtin_registry.globals:
        if known is function:
            yield [getattr(template, "_overload_func", None) for template in kind.templates]
