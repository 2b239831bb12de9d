import numpy as np
import pytest

from models import spam


@pytest.fixture(scope="session")
def table():
    """A made-up stand-in for Spambase, in which spam has more of the first three features."""
    rng = np.random.default_rng(0)
    label = rng.random((200, 1)) < 0.4
    words = rng.exponential(0.5, (200, spam.COLUMNS - 1)) * (
        rng.random((200, spam.COLUMNS - 1)) < 0.5
    )
    words[:, spam.FEATURES] *= np.where(label == (np.arange(7) < 3), 1.5, 0.5)
    return np.hstack([words, label]).round(2)


@pytest.fixture(scope="session")
def spambase(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "spambase.data"
    np.savetxt(path, table, delimiter=",", fmt="%g")
    return str(path)
