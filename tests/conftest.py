import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests build TRL's own trainer to compare with, and it would report that to the Hub.
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
# Files run side by side, and tiny models gain nothing from threads.
os.environ["OMP_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def small_heap():
    """Keep what is already loaded from the collector. Every trainer calls it, and it would walk all of torch."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("FLAT_TRL_TEST_DATA")
    if not folder:
        pytest.skip("set FLAT_TRL_TEST_DATA to a folder with tofu/ and tofu_logs/ (docs/architecture.md)")
    return Path(folder)


@pytest.fixture
def short_verdict(monkeypatch):
    """For a test that runs the verdict and does not read it. A model that was never trained does not end a reply."""
    monkeypatch.setattr("flat_trl.inference.replies.REPLY_TOKENS", 8)
    monkeypatch.setattr("flat_trl.verdict.examination._PROBES", 2)
    monkeypatch.setattr("flat_trl.verdict.examination._WRITTEN", 2)
