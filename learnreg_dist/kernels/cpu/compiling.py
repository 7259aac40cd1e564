"""How the numba kernels are compiled.

Each kernel has one explicit signature, so it is compiled once whether or not its inputs are
writable (arrays from Ray's object store are not). numba keeps the result beside the source, or
in the user's cache folder where the install is read-only.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

# Never "nnan" or "ninf": with them LLVM may drop the comparisons that keep NaN away from an index.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True, "cache": True}

INT = types.int64
FLOAT = types.float32
BOOL = types.boolean


def reads(dimensions: int, element: Any = types.float32) -> Any:
    return types.Array(element, dimensions, "C", readonly=True)


def writes(dimensions: int, element: Any = types.float32) -> Any:
    return types.Array(element, dimensions, "C")


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for exactly these argument types."""
    return numba.njit(arguments, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that LLVM folds into the loop that calls it. It counts no references, so it cannot make an array."""
    options: dict[str, Any] = {"forceinline": True, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)
