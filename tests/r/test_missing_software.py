"""What the user is told when R, rpy2 or Matching is missing. None of these tests starts R."""

import os
from contextlib import nullcontext
from importlib import metadata
from types import SimpleNamespace

import pytest

from te_match.r import session

# The function without its cache, which may hold a live R.
connect = session.connect.__wrapped__


@pytest.fixture
def without_rpy2(monkeypatch):
    def no_module(name):
        raise ImportError(name)

    def no_version(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(session, "import_module", no_module)
    monkeypatch.setattr(metadata, "version", no_version)


@pytest.mark.usefixtures("without_rpy2")
@pytest.mark.parametrize(
    ("version", "message"),
    [(None, "R was not found on the path"), ((4, 2), "rpy2 is not installed.*R 4.2")],
)
def test_the_error_names_what_is_missing(monkeypatch, version, message):
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setattr(session, "_r_version", lambda: version)
    with pytest.raises(ImportError, match=message):
        connect()


def test_r_without_matching_is_named_and_the_library_path_is_restored(monkeypatch):
    def start_r(name):
        os.environ[session._LIBRARY_PATH] = "set by R"
        return SimpleNamespace(r=lambda code: lambda *names, **options: [False])

    monkeypatch.setenv(session._LIBRARY_PATH, "the user's")
    monkeypatch.setattr(session, "import_module", start_r)
    monkeypatch.setattr(session, "_plain_conversion", nullcontext)
    with pytest.raises(ImportError, match="R lacks the package Matching"):
        connect()
    assert os.environ[session._LIBRARY_PATH] == "the user's"
