"""The end of a run: the table, metrics.json and report.png."""

from pathlib import Path

from smdp.inference.model import Model
from smdp.report import format_table
from smdp.runs.console import say
from smdp.runs.datasets import Data
from smdp.runs.evaluation import Metrics, evaluate
from smdp.runs.folder import METRICS_FILE, REPORT_FILE
from smdp.runs.pictures import draw_evaluation
from smdp.runs.recipe import Recipe


def write_results(
    folder: Path, model: Model, recipe: Recipe, data: Data, rivals: dict[str, Model]
) -> Metrics:
    evaluation = evaluate(model, recipe, data, rivals)
    evaluation.write(folder / METRICS_FILE)
    draw_evaluation(folder / REPORT_FILE, model, recipe, data, evaluation)
    cases = len(data.splits.get("test"))
    say(f"On {min(cases, recipe.evaluation.cases or cases)} test cases:")
    print(f"\n{format_table(evaluation.metrics)}\n")
    say(f"Results are in {folder}")
    return evaluation.metrics
