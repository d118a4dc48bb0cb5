"""Compiler options, and what numba lacks: prefetching, and an exp and a log that LLVM can vectorise, unlike libm's."""

from __future__ import annotations

import atexit
import contextlib
import hashlib
import logging
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from filelock import FileLock, Timeout
from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from avng_dask.kernels.buffers import CACHE_LINE

F: Any = np.float32  # a bare Python float would make numba compute in float64

# Fused multiply-adds only. Reassociation would make a result depend on its place in a vector, and so on chunking.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS["no_cfunc_wrapper"] = True  # nothing calls them from C, and it takes time to compile

_ONLY_FOR_KERNELS: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}

formula: Callable[[Any], Any] = numba.njit(**_ONLY_FOR_KERNELS, **_OPTIONS)
"""Decorator for scalar functions, which must be inlined into the calling loop. LLVM does that far sooner than numba."""

step: Callable[[Any], Any] = numba.njit(inline="always", **_OPTIONS)
"""Decorator for a kernel's loops that have a name of their own. As kernels, each caller would optimise them again."""

_FOR_READING, _INTO_EVERY_LEVEL, _IS_DATA = 0, 3, 1
_LOCK = "lock"
_OTHERS_MAY_WRITE = stat.S_IWGRP | stat.S_IWOTH


def _can_hold_cache(folder: Path) -> bool:
    """Home folders on a cluster's nodes are often read-only, or have no `flock`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        with contextlib.suppress(Timeout), FileLock(folder / _LOCK, blocking=False):
            pass
    except (OSError, NotImplementedError):
        return False
    return True


def _cache_roots() -> Iterator[Path]:
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    yield Path(home) / "avng-dask"
    if hasattr(os, "getuid"):
        on_this_node = Path(tempfile.gettempdir(), f"avng-dask-{os.getuid()}")
        with contextlib.suppress(OSError):
            on_this_node.mkdir(mode=0o700, exist_ok=True)
            found = on_this_node.lstat()
            if found.st_uid == os.getuid() and not found.st_mode & _OTHERS_MAY_WRITE:  # it will hold code that we run
                yield on_this_node


class _Cache(NamedTuple):
    folder: Path
    is_shared: bool
    """With other processes."""


@cache
def _cache() -> _Cache:
    """Named by all kernel sources, because numba itself misses a change in a function that a kernel calls."""
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    name = "kernels-" + hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    for root in _cache_roots():
        if _can_hold_cache(root / name):
            return _Cache(root / name, is_shared=True)
    own = tempfile.mkdtemp(prefix="avng-dask-")
    atexit.register(shutil.rmtree, own, ignore_errors=True)
    return _Cache(Path(own), is_shared=False)


def cache_folder() -> Path:
    return _cache().folder


@cache
def _say_compiling() -> None:
    logging.getLogger(__name__).info("Compiling kernels for this machine, which takes some seconds and is done once")


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compiles on first use, into a cache that one process at a time may fill: several at once have crashed."""
    config: Any = numba.config
    if config.DISABLE_JIT:
        return function
    usual, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS, **options)(function)
    finally:
        config.CACHE_DIR = usual
    compile_unlocked = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        lock = FileLock(cache_folder() / _LOCK, is_singleton=True) if _cache().is_shared else contextlib.nullcontext()
        with global_compiler_lock, lock:
            if not any(cache_folder().glob(f"*/*.{function.__name__}-*.nbi")):
                _say_compiling()
            return compile_unlocked(signature)

    dispatcher.compile = compile_locked
    return dispatcher


def filling_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that allocates nothing, and so counts no references: it compiles sooner, and views cost nothing."""
    return kernel(function, _nrt=False)


def _as_instruction(name: str, in_python: Callable[..., Any]) -> Any:
    """Wraps LLVM's intrinsic `name`, of two floats. `in_python` takes its place when the JIT is off."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        declared = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind, kind]))
        return builder.call(declared, arguments)

    def typed(context: Any, first: Any, second: Any) -> Any:
        kind = context.unify_types(first, second, numba.float32)
        return kind(kind, kind), build

    config: Any = numba.config
    return in_python if config.DISABLE_JIT else intrinsic(typed)


# Both pass over a NaN. Written with `if`, they become blends or masked stores, which are slow without AVX-512.
larger = _as_instruction("llvm.maxnum", np.fmax)
smaller = _as_instruction("llvm.minnum", np.fmin)


@formula
def clamp(value: float, low: float, high: float) -> float:
    """NaN becomes `low`."""
    return smaller(larger(value, F(low)), F(high))


@formula
def exp(value: float) -> float:
    """Relative error under 1e-5 for arguments within +-80; others are clamped."""
    twos = clamp(value, -80, 80) * F(1.4426950409)
    whole = np.rint(twos)
    x = twos - whole
    series = F(1) + x * (
        F(0.69314698) + x * (F(0.24022242) + x * (F(0.05550734) + x * (F(0.00967151) + x * F(0.00132647))))
    )
    bits: Any = np.int32(F(series).view(np.int32) + (np.int32(whole) << np.int32(23)))  # adds to the exponent
    return bits.view(np.float32)


@formula
def log(value: float) -> float:
    """For positive finite arguments, to float32 precision."""
    bits = F(value).view(np.int32)
    twos = np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23)  # leaves a mantissa in 0.71..1.41
    mantissa = np.int32(bits - (twos << np.int32(23))).view(np.float32)
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    return F(np.int32(twos)) * F(0.6931471806) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7))))


@step
def aligned_rows(count: int, width: int) -> np.ndarray:
    """Zeros whose rows start on a cache line and are whole vectors long, so at least `width`.

    A vector load that straddles two cache lines costs double.
    """
    padded = (width + 15) // 16 * 16
    buffer = np.zeros(count * padded + 16, np.float32)
    skip = (64 - np.int64(buffer.ctypes.data) % 64) % 64 // 4
    return buffer[skip : skip + count * padded].reshape(count, padded)


def _typed_request(context: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hints = map(word, (_FOR_READING, _INTO_EVERY_LEVEL, _IS_DATA))
        declared = builder.module.declare_intrinsic("llvm.prefetch", fnty=kind)
        builder.call(declared, [builder.inttoptr(arguments[0], pointer), *hints])

    return numba.void(numba.uintp), build


_config: Any = numba.config
_request: Any = (lambda address: None) if _config.DISABLE_JIT else intrinsic(_typed_request)


@formula
def prefetch(row: np.ndarray) -> None:
    """Asks for a row of memory ahead of its use: the processor's own guesses miss rows that are short and far apart.

    A request never faults, so it may reach past the row's end.
    """
    for offset in range(0, len(row) * row.itemsize + CACHE_LINE - 1, CACHE_LINE):
        _request(row.ctypes.data + np.uintp(offset))
