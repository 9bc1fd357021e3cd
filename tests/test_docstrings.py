"""Every public name has an example, and it runs."""

import doctest

import pytest

import smdp


@pytest.mark.parametrize("name", sorted(set(smdp.__all__) - {"SmdpError", "SuspectWarning"}))
def test_the_example_runs(name):
    (test,) = doctest.DocTestFinder(recurse=False).find(getattr(smdp, name), name, globs={})
    results = doctest.DocTestRunner().run(test)
    assert results.attempted and not results.failed
