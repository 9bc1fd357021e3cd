"""The end of a run: the table, metrics.json and report.png."""

import json
from pathlib import Path

from smdp.evaluation.bench import Bench
from smdp.evaluation.pictures import draw_evaluation
from smdp.evaluation.scoring import Metrics, evaluate
from smdp.figures import format_table
from smdp.support.console import say
from smdp.support.files import write_text

METRICS_FILE, REPORT_FILE = "metrics.json", "report.png"


def write_results(folder: Path, title: str, bench: Bench) -> Metrics:
    evaluation = evaluate(bench)
    write_text(folder / METRICS_FILE, json.dumps(evaluation.metrics, indent=2) + "\n")
    draw_evaluation(folder / REPORT_FILE, title, bench, evaluation)
    counts = sorted({int(row.get("cases") or bench.count) for row in evaluation.metrics.values()})
    say(f"On {' or '.join(map(str, counts))} test cases:")
    print(f"\n{format_table(evaluation.metrics)}\n")
    say(f"Results are in {folder}")
    return evaluation.metrics
