from pathlib import Path

import numpy as np
import pytest
from formats.shipped import QUESTIONS, answers

RELEASED = np.load(Path(__file__).parent / "v3" / "shipped.npz")


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_shipped_model_answers_as_in_the_second_release(name):
    """Other processors round otherwise, and a flow's 4D-Var magnifies that."""
    for key, values in answers(name, correct=False, check=False):
        expected = RELEASED[key]
        tolerance = 0.05 if name == "kolmogorov" else 5e-3
        assert np.linalg.norm(values - expected) < tolerance * np.linalg.norm(expected), key
