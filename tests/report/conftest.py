import pytest

from smdp.report.page import Page


@pytest.fixture
def figures(monkeypatch):
    """The figures that get saved, in order. They are rendered coarsely, to save time."""
    saved = []

    def save(page, path):
        saved.append(page.figure)
        page.figure.savefig(path, dpi=20, format="raw")

    monkeypatch.setattr(Page, "save", save)
    return saved
