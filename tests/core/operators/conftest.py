import pytest

from sparsemc.core.operators import conversion, operator


@pytest.fixture
def matrix_free(monkeypatch):
    """Treat small operators as large ones are treated."""
    monkeypatch.setattr(conversion, "ALWAYS_ASSEMBLED", -1)
    monkeypatch.setattr(conversion, "ENTRIES_PER_PASS", 0)
    monkeypatch.setattr(operator, "PROBED_STATES", 0)
