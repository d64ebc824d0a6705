import pytest

from hiar.evaluation import fold


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """Drawing takes longer than these tests' fits. Module fixtures are made before this, and do draw."""
    monkeypatch.setattr("hiar.evaluation.compare.write_figures", lambda *_: None)


@pytest.fixture
def trained(monkeypatch):
    """The task and the DataModule of each fit in this process."""
    calls, train = [], fold.train

    def spy(task, data, *args, **kwargs):
        calls.append((task, data))
        return train(task, data, *args, **kwargs)

    monkeypatch.setattr(fold, "train", spy)
    return calls
