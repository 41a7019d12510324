"""How functions are compiled: on first use, and cached on disk where that is possible."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_LAYOUTS = ("_units", "_system", "_dc.", "_ac.")
"""The modules of `model` that lay out the kernels' arrays."""


@cache
def _fingerprint(folder: Path) -> str:
    """A hash of the sources that the compiled functions in a folder can be made of.

    Numba checks only the file of the cached function, not those of the functions and constants that it uses.
    """
    digest = hashlib.sha256()
    for path in sorted({*folder.glob("*.py"), *Path(__file__).with_name("model").glob("*.py")}):
        source = path.read_bytes()
        if b"pp_dcdroop._jit" in source or b"numba" in source or path.name.startswith(_LAYOUTS):
            digest.update(source)
    return digest.hexdigest()[:8]


def _cached(function: F, **options: Any) -> F:
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    try:
        compiled.enable_caching()
    except RuntimeError:  # no folder can be written: each process compiles for itself
        return cast(F, compiled)
    save = compiled._cache.save_overload

    def save_if_possible(*args: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk must not stop the calculation
            save(*args)

    compiled._cache.save_overload = save_if_possible
    return cast(F, compiled)


def compiled(function: F) -> F:
    """Compile a function that Python calls."""
    return _cached(function)


def kernel(function: F) -> F:
    """Compile a function that Python calls and that allocates nothing, so it counts no references."""
    return _cached(function, _nrt=False)


def inner(function: F) -> F:
    """Compile a function that only compiled code calls and that allocates nothing."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(function, error_model="numpy", **options))
