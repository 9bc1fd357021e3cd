import pytest
from matplotlib.figure import Figure


@pytest.fixture
def figures(monkeypatch):
    """The figures that get saved, in order. They are rendered coarsely, to save time."""
    saved, savefig = [], Figure.savefig

    def save(figure, path):
        saved.append(figure)
        savefig(figure, path, dpi=20, format="raw")

    monkeypatch.setattr(Figure, "savefig", save)
    return saved
