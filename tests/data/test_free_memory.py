"""The memory that is free, as read from made-up files of the system."""

import math
import os

import pytest

from te_match.data import capacity


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "_ROOT", tmp_path)
    return tmp_path


@pytest.mark.usefixtures("root")
def test_without_the_files_of_linux_all_memory_counts(monkeypatch):
    sizes = {"SC_PHYS_PAGES": 1000, "SC_PAGE_SIZE": 4096}
    monkeypatch.setattr(os, "sysconf", sizes.get, raising=False)
    assert capacity.free_bytes() == 4_096_000


@pytest.mark.usefixtures("root")
def test_there_is_no_limit_where_the_system_tells_nothing(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert capacity.free_bytes() == math.inf


def test_a_limit_on_the_process_counts_less_what_it_holds(root, monkeypatch):
    monkeypatch.setattr(capacity, "_RESERVED_BYTES", 100)
    (root / "proc/self").mkdir(parents=True)
    (root / "proc/meminfo").write_text("MemAvailable: 9000 kB\n")
    (root / "proc/self/limits").write_text("Max address space   50000   unlimited   bytes\n")
    (root / "proc/self/status").write_text("VmSize:\t10 kB\n")
    assert capacity.free_bytes() == 50_000 - 10_240 - 100
