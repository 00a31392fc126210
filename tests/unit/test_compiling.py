"""The cache of compiled kernels never changes a result, and never stops a job."""

import errno
import importlib
import sys
from pathlib import Path

import numba
import pytest

from bids_isc._kernels import compiling

KERNEL = """
from bids_isc._kernels.compiling import compiled
from .middle import scaled

@compiled
def kernel(x):
    return scaled(x)
"""
MIDDLE = """
from bids_isc._kernels.compiling import compiled
from toy_kernels import constants

@compiled
def scaled(x):
    return constants.FACTOR * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "toy_kernels"
    folder.mkdir()
    for name, text in {"__init__": "", "top": KERNEL, "middle": MIDDLE, "constants": "FACTOR = 2"}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return folder


def new_job():
    """Import the kernel afresh, and give its value at 10 and whether it came from the cache."""
    for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
        del sys.modules[name]
    compiling._read_module.cache_clear()
    importlib.invalidate_caches()
    kernel = importlib.import_module("toy_kernels.top").kernel
    return kernel(10), bool(kernel.stats.cache_hits)


def entries(package):
    return list((package.parent / "cache").rglob("*.kernel"))


def test_only_a_change_to_what_a_kernel_uses_compiles_it_again(package):
    assert new_job() == (20, False)
    (package / "report.py").write_text("TITLE = 'ISC'")
    (package / "top.py").touch()
    assert new_job() == (20, True)
    (package / "constants.py").write_text("FACTOR = 3")
    assert new_job() == (30, False)
    assert new_job() == (30, True)
    assert len(entries(package)) == 2


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_cache_gives_the_new_result_after_an_upgrade(package, monkeypatch, code):
    def refuse(path, content):
        raise OSError(code, "cannot write")

    new_job()
    (package / "constants.py").write_text("FACTOR = 3")
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert new_job() == (30, False)
    assert new_job() == (30, False)


def test_a_damaged_entry_is_replaced(package):
    new_job()
    for path in entries(package):
        path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    assert new_job() == (20, False)
    assert new_job() == (20, True)


def test_kernels_run_without_any_folder_for_the_cache(package, monkeypatch):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert new_job() == (20, False)
    assert not entries(package)
