import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("NIFF_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("NIFF_DATA does not name a folder with the public measurements (docs/benchmarks.md)")
    return Path(folder)


@pytest.fixture
def short_window(monkeypatch):
    """Streams fold their rows away after a few dozen."""
    monkeypatch.setattr("niff_toolbox.streaming.window.KEPT_ROWS", 20)
    monkeypatch.setattr("niff_toolbox.streaming.window.FULL_ROWS", 30)
