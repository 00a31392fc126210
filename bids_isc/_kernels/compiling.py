"""Compiles the numerical kernels, and keeps them on disk for as long as their source stays the same.

A kernel's machine code includes the functions and constants that it takes from other modules, while Numba's own cache
watches only the kernel's file. Here the key covers every module of the package that the kernel's module imports,
directly or not. The cache only saves time: whatever goes wrong with it, the kernel is compiled anew.
"""

import ast
import functools
import hashlib
import importlib.util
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

_DIGEST_LENGTH = 20


def compiled(function: Callable[..., Any]) -> Any:
    """Make a function a kernel, which runs on the caller's thread and lets other threads run meanwhile."""
    kernel: Any = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        kernel._cache = _Cache(function)
    except Exception as error:  # no folder can be written, the source is not there, or Numba's cache has changed
        log.debug("%s is compiled without a cache: %r", function.__qualname__, error)
    return kernel


class _Cache:
    """Stands in for Numba's cache of one kernel, and leaves to it the choice of folder and the form of the code.

    Each entry is one file whose name holds its whole key. Without an index, neither a write that fails halfway nor
    jobs that write at once can pair a key with other code.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import CompileResultCacheImpl

        self._format = CompileResultCacheImpl(function)
        self.cache_path = self._format.locator.get_cache_path()
        self._name = f"{function.__module__}.{function.__qualname__}"
        if function.__closure__:
            raise ValueError("The source does not tell what a closure holds.")
        self._source = source_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Give the stored code for a signature, or None."""
        context.refresh()
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
            checksum = stored[:_DIGEST_LENGTH]
            content = stored[_DIGEST_LENGTH:]
            if checksum.decode() == _digest(content):
                return self._format.rebuild(context, pickle.loads(content))
        except Exception as error:
            log.debug("%s is not in the cache: %r", self._name, error)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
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


def source_digest(module: str) -> str:
    """Digest the source of a module, and of all that it imports from its own package, directly or not."""
    package = module.partition(".")[0]
    root = Path(str(sys.modules[package].__file__)).parent.parent
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in digests and name.partition(".")[0] == package and (source := _read_module(root, name)):
            digests[name], imports = source
            waiting += imports
    if module not in digests:
        raise FileNotFoundError(f"{module} has no source file in a package.")
    return _digest(repr(sorted(digests.items())).encode())


@functools.cache
def _read_module(root: Path, name: str) -> tuple[str, list[str]] | None:
    """Give a module's digest and the names that it imports, or None if the name is not a module's."""
    stem = root.joinpath(*name.split("."))
    if (stem / "__init__.py").is_file():
        content = (stem / "__init__.py").read_bytes()
        parent = name
    elif stem.with_suffix(".py").is_file():
        content = stem.with_suffix(".py").read_bytes()
        parent = name.rpartition(".")[0]
    else:
        return None
    imports = []
    for node in ast.walk(ast.parse(content)):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
            imports += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    return _digest(content), imports
