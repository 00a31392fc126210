"""Compiles the kernels with Numba, and keeps their machine code on disk for as long as their source stays the same.

Numba's own ``cache=True`` is not safe for jobs that share a folder. It watches only a kernel's own file, though the
code includes what the kernel takes from others. It stops the job if the disk is full or an entry is damaged. And two
jobs that save at once can leave its index pointing to the code for other types, which breaks every later job.

So `_Cache` takes the place of the private attribute ``_cache`` of a kernel. It only saves time: whatever goes wrong
with it, and if Numba changes, the kernel is compiled anew.
"""

import functools
import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

log = logging.getLogger(__name__)

_FOLDER = Path(__file__).parent
_DIGEST_LENGTH = 20


def compiled(function: Callable[..., Any]) -> Any:
    """Make a function a kernel, which runs on the caller's thread and lets other threads run meanwhile."""
    kernel: Any = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        kernel._cache = _Cache(function, kernel._cache)
    except Exception as error:  # no folder can be written, the source is not there, or Numba's cache has changed
        log.debug("%s is compiled without a cache: %r", function.__qualname__, error)
    return kernel


class _Cache:
    """Stands in for Numba's cache of one kernel, and leaves to it the choice of folder and the form of the code.

    Each entry is one file whose name holds its whole key. Without an index, neither a write that fails halfway nor
    jobs that write at once can pair a key with other code.
    """

    def __init__(self, function: Callable[..., Any], no_cache: Any) -> None:
        from numba.core.caching import CompileResultCacheImpl

        self._no_cache = no_cache
        self._format = CompileResultCacheImpl(function)
        self.cache_path = self._format.locator.get_cache_path()
        self._name = f"{function.__module__}.{function.__qualname__}"
        if function.__closure__:
            raise ValueError("The source does not tell what a closure holds.")
        source_file = Path(function.__code__.co_filename)
        if source_file.parent != _FOLDER or not source_file.is_file():
            raise ValueError("The source is not among the kernels' files.")
        self._source = _source_digest_at_start(_FOLDER)
        if self._source != _source_digest(_FOLDER):
            raise ValueError("The source has changed since the first kernel was imported.")

    def __getattr__(self, name: str) -> Any:
        """Leave whatever else a later Numba asks for to the object that it uses for kernels without a cache."""
        return getattr(self._no_cache, name)

    def load_overload(self, signature: Any, context: Any, *_: Any, **__: Any) -> Any:
        """Load the stored code for a signature, or return None."""
        try:
            context.refresh()
            stored = self._path(signature, context.codegen()).read_bytes()
            checksum = stored[:_DIGEST_LENGTH]
            content = stored[_DIGEST_LENGTH:]
            if checksum.decode() == _digest(content):
                return self._format.rebuild(context, pickle.loads(content))
        except Exception as error:
            log.debug("%s is not in the cache: %r", self._name, error)
        return None

    def save_overload(self, signature: Any, result: Any, *_: Any, **__: Any) -> None:
        """Store the code for a signature if the disk allows it, in place of any from another source."""
        try:
            from numba.core.serialize import dumps

            if self._format.check_cachable(result):
                content = dumps(self._format.reduce(result))
                _write(self._path(signature, result.codegen), _digest(content).encode() + content)
            for path in Path(self.cache_path).glob(f"{self._name}-*.kernel"):
                if self._source not in path.name:
                    path.unlink()
        except Exception as error:
            log.debug("%s could not be cached: %r", self._name, error)

    def flush(self) -> None:
        """Forget the kernel's code, as Numba asks before it compiles a kernel again."""
        for path in Path(self.cache_path).glob(f"{self._name}-*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        target = _digest(repr((signature, codegen.magic_tuple(), versions)).encode())
        return Path(self.cache_path) / f"{self._name}-{self._source}-{target}.kernel"


def _write(path: Path, content: bytes) -> None:
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]


def _source_digest(folder: Path) -> str:
    """Digest all modules of a folder. Kernels import nothing else of the package, so these are all their source."""
    digests = [(path.name, _digest(path.read_bytes())) for path in sorted(folder.glob("*.py"))]
    return _digest(repr(digests).encode())


_source_digest_at_start = functools.cache(_source_digest)
