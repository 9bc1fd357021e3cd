import subprocess
import sys

import numpy as np
import pytest

from smdp.figures import format_table, plain
from smdp.figures.text import for_csv, for_markdown


def test_metrics_are_rows_and_methods_are_columns():
    rows = {
        "ode": {"start_mse": 1.234e-5, "cases": np.int64(12000), "q": None},
        "physics_only": {"start_mse": float("nan"), "q": 100.0},
    }
    assert format_table(rows).splitlines() == [
        "| metric    |        ode | physics_only |",
        "| :-------- | ---------: | -----------: |",
        "| start_mse |   1.23e-05 |          nan |",
        "| cases     |      12000 |              |",
        "| q         | not finite |          100 |",
    ]


def test_a_reason_is_given_once_below_the_table():
    values = {"lpips": "unavailable: the weights cannot be downloaded"}
    table, notes = format_table({"ode": values, "sde": values}).split("\n\n")
    assert table.splitlines()[-1] == "| lpips  | unavailable | unavailable |"
    assert notes == "- lpips: unavailable: the weights cannot be downloaded"


def test_names_cannot_break_the_table():
    lines = format_table({"a|b\n\x1b[2J": {"<img>": 1.0}}).splitlines()
    assert [line.replace(r"\|", "").count("|") for line in lines] == [3, 3, 3]
    assert all(line.isprintable() for line in lines)
    assert r"\<img\>" in lines[2]


def test_plain_spells_out_control_characters_only():
    assert plain("ω ü\x1b[31m\n\u202e") == r"ω ü\x1b[31m\n\u202e"


def test_markdown_makes_no_link_or_emphasis():
    assert for_markdown("[a](b) _c_ d_e") == r"\[a\](b) \_c\_ d_e"


@pytest.mark.parametrize(
    ("text", "cell"), [("=1+1", "'=1+1"), (" @a", "' @a"), ("-a", "'-a"), ("-1e-3", "-1e-3")]
)
def test_csv_cells_are_never_formulas(text, cell):
    assert for_csv(text) == cell


def test_text_and_constants_come_without_matplotlib_or_pandas():
    code = (
        "import sys, smdp.figures.jobs;"
        "from smdp.figures import format_table, plain;"
        "assert not {'matplotlib', 'pandas'} & set(sys.modules);"
        "from smdp.figures import draw_report; assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_standard_error_follows_its_metric_and_the_costs_stay_last():
    rows = {
        "ode": {"mse": 0.5, "mse_se": 0.01, "solver_runs": 2},
        "sde": {"mse": 1.0, "mse_se": None, "crps": 0.25, "calibrated": True, "solver_runs": 15000},
    }
    assert format_table(rows).splitlines()[2:] == [
        "| mse         | 0.500 +/- 0.0100 |  1.00 |",
        "| crps        |                  | 0.250 |",
        "| calibrated  |                  |  True |",
        "| solver_runs |                2 | 15000 |",
    ]
