"""How machine code is compiled and cached. Only the compiled engine, and the work on its throws, loads this."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from oche.models.arrays import Array

VECTOR = 8
LANES = 13 * VECTOR  # throws stepped together; their working set stays in the first-level cache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}

_F = TypeVar("_F", bound=Callable[..., Any])


def pasted(function: _F) -> _F:
    """Numba pastes it into its caller, whose constants and arrays LLVM then sees in it."""
    return cast(_F, numba.njit(function, inline="always"))


def inlined(function: _F) -> _F:
    """LLVM inlines it, which for a function of numbers compiles much sooner."""
    return cast(_F, numba.njit(function, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS))


def compiled(function: _F, **options: Any) -> _F:
    return cast(_F, numba.njit(function, no_cfunc_wrapper=True, **_OPTIONS | options))


def cached(function: _F, notice: str = "", **options: Any) -> _F:
    """The `notice` is printed if it has to be compiled."""
    dispatcher: Any = compiled(function, **options)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder can be written
        dispatcher._cache = _Cache(function)
        dispatcher._cache.notice = notice
    return cast(_F, dispatcher)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, but watching the function's whole folder. Damage, or a full disk, only means compiling again."""

    notice: str

    def _index_key(self, *arguments: Any) -> Any:
        paths = [Path(__file__), *sorted(Path(inspect.getfile(self._py_func)).parent.glob("*.py"))]
        sources = b"".join(path.read_bytes() for path in paths)
        return super()._index_key(*arguments), hashlib.sha256(sources).hexdigest()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            found = super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None and self.notice and sys.stderr is not None:
            print(self.notice, file=sys.stderr)
        return found

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _stack_memory(typing: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = builder.alloca(context.get_data_type(numba.float64), arguments[0])
        memory.align = 64
        return memory

    return numba.types.CPointer(numba.float64)(numba.intp), emit


_allocate = numba.extending.intrinsic(_stack_memory)


@pasted
def scratch(rows: int, columns: int) -> Array:
    """An array on the caller's stack. LLVM knows that nothing overlaps it, and keeps a small one in registers."""
    return numba.carray(_allocate(rows * columns), (rows, columns))
