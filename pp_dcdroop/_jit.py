"""How functions are compiled: on first use, and cached on disk where that is possible."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import re
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_SHARED = ("laws/*.py", "devices/_vsc.py", "model/_demand.py", "model/_graph.py")
"""What compiled functions use from other folders than their own."""
_COMPILED = re.compile(rb"^@(compiled|kernel|inner)\b|numba|NamedTuple", re.MULTILINE)
"""Marks a file with compiled functions, or with the layout of their arrays."""


@cache
def _fingerprint(folder: Path) -> str:
    """A hash of the sources that the compiled functions in a folder can be made of.

    Numba checks only the file of the cached function, not those of the functions and constants that it uses.
    """
    digest = hashlib.sha256()
    shared = {path for pattern in _SHARED for path in _PACKAGE.glob(pattern)}
    for path in sorted(path for path in {*folder.glob("*.py"), *shared} if path.name != "__init__.py"):
        source = path.read_bytes()
        if path in shared or _COMPILED.search(source):
            digest.update(source)
    return digest.hexdigest()[:8]


class _CheckedCode(CompileResultCacheImpl):
    """Numba would run damaged machine code unseen, so it is stored with a hash."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        data = dumps(super().reduce(result))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, data = stored
        return (
            super().rebuild(context, pickle.loads(data)) if hashlib.sha256(data).digest() == digest else None
        )


class _Cache(FunctionCache):
    """Neither a damaged file nor a full disk stops the calculation. The file is written anew."""

    _impl_class = _CheckedCode

    def load_overload(self, *args: Any) -> Any:
        with contextlib.suppress(Exception):  # unpickling damaged bytes can raise anything
            return super().load_overload(*args)

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(OSError):
            try:
                super().save_overload(*args)
            except Exception:  # the index may be damaged
                self.flush()
                super().save_overload(*args)


def _cached(function: F, **options: Any) -> F:
    if numba.config.DISABLE_JIT:
        return _as_if_compiled(function)
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    with contextlib.suppress(RuntimeError):  # no folder can be written: each process compiles for itself
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def _as_if_compiled(function: F) -> F:
    """Compiled code divides by zero without a word. NumPy's numbers can do so too, but not Python's."""

    @wraps(function)
    def quiet(*args: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*(np.float64(arg) if type(arg) is float else arg for arg in args), **named)

    return cast(F, quiet)


def compiled(function: F) -> F:
    """Compile a function that Python calls."""
    return _cached(function)


def kernel(function: F) -> F:
    """Compile a function that Python calls and that allocates nothing, so it counts no references."""
    return _cached(function, _nrt=False)


def inlined(function: F) -> F:
    """As `inner`, for a function that returns a part of an array, which Numba allows only in this way."""
    return function if numba.config.DISABLE_JIT else cast(F, numba.njit(function, inline="always"))


def inner(function: F) -> F:
    """Compile a function that only compiled code calls and that allocates nothing."""
    if numba.config.DISABLE_JIT:
        return _as_if_compiled(function)
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(function, error_model="numpy", **options))
