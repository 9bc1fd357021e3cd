"""Remake the results in results/, and render the manual's tables from them.

    python scripts/results.py remake NAME...   run these results' commands, then render
    python scripts/results.py render           write the tables into README.md and docs/
    python scripts/results.py list             show each result's cost, and whether it is current
    python scripts/results.py stale            name the results whose code has changed since

results/README.md describes the files.
"""

import argparse
import json
import math
import os
import platform
import re
import shlex
import shutil
import statistics
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import yaml

ROOT = Path(__file__).resolve().parents[1]
RUNS = "outputs/results"
NOT_RUN = "not run"
TABLE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end of table -->)", re.S)
FIGURE = re.compile(r"\{\{(.*?)(?::(.*?))?\}\}")
TRAINED = re.compile(r"^Made [\d,]+ updates in (\d+) CPU seconds", re.M)
# These draw and tabulate, so no figure depends on them.
PRESENTATION = [":!src/smdp/figures", ":!src/smdp/gather.py"]
CURRENT, UNCOMMITTED = "current", " with uncommitted changes"

Figures = dict[str, Any]


def read(name: str) -> dict[str, Any]:
    path = ROOT / "results" / f"{name}.json"
    if not path.exists():
        sys.exit(f"Error: there is no results/{name}.json. `list` shows the results.")
    return json.loads(path.read_text("utf-8"))


def write(name: str, result: dict[str, Any]) -> None:
    text = json.dumps(result, indent=1, ensure_ascii=False)
    # A method's metrics share one line, which keeps the file short.
    text = re.sub(r"(?<=: )\{\n[^{}]*\}", lambda found: re.sub(r"\n *", " ", found[0]), text)
    (ROOT / "results" / f"{name}.json").write_text(text + "\n", "utf-8")


def names() -> list[str]:
    return sorted(path.stem for path in (ROOT / "results").glob("*.json"))


def needs(name: str) -> list[str]:
    """The other results whose models its command names."""
    return [other for other in re.findall(rf"{RUNS}/(\w+)", read(name)["command"]) if other != name]


def remake(name: str) -> None:
    """Run a result's command on one thread, after those whose models it names and lacks."""
    result, folder = read(name), ROOT / RUNS / name
    for needed in needs(name):
        if not (ROOT / RUNS / needed / "metrics.json").exists():
            remake(needed)
    _, *arguments = shlex.split(result["command"])
    is_hydra = arguments[0] == "-m"
    is_sweep = is_hydra and "-m" in arguments[1:]
    if is_hydra:
        arguments.append(f"hydra.{'sweep' if is_sweep else 'run'}.dir={RUNS}/{name}")
    shutil.rmtree(folder, ignore_errors=True)
    commit, before = present_commit(), os.times()
    output = run(arguments)
    after = os.times()

    if is_sweep:
        figures = sweep_figures(folder)
    elif is_hydra:
        figures = json.loads((folder / "metrics.json").read_text("utf-8"))
    else:
        figures = json.loads(output.splitlines()[-1])
    seconds = after.children_user + after.children_system
    seconds -= before.children_user + before.children_system
    remade = {"about": result["about"], "command": result["command"], "commit": commit}
    remade |= {"machine": machine(), "cpu_seconds": round(seconds)}
    if stages := TRAINED.findall(output):
        models = len(list(folder.rglob("model.safetensors"))) or 1
        remade["training_seconds"] = round(sum(map(int, stages)) / models)
    write(name, remade | {"figures": rounded(figures)})


def run(arguments: list[str]) -> str:
    """Run Python with these arguments, and both show and return what it prints."""
    print("python", shlex.join(arguments), flush=True)
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    command, lines = [sys.executable, *arguments], []
    with subprocess.Popen(
        command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, encoding="utf-8"
    ) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        sys.exit("Error: the command failed, so its result stays as it was.")
    return "".join(lines)


def sweep_figures(folder: Path) -> Figures:
    """{the swept values: {method: {metric: mean over seeds}}}, with the seeds' standard error."""
    jobs = []
    for path in sorted(folder.glob("*/metrics.json")):
        overrides = yaml.safe_load((path.parent / ".hydra/overrides.yaml").read_text("utf-8"))
        jobs.append(([o for o in overrides if not o.startswith("seed=")], path))
    shared = set.intersection(*(set(overrides) for overrides, _ in jobs))
    groups = defaultdict(list)
    for overrides, path in jobs:
        swept = ",".join(o.partition("=")[2] for o in overrides if o not in shared)
        groups[swept].append(json.loads(path.read_text("utf-8")))
    figures = {swept: over_seeds(runs) for swept, runs in groups.items()}
    return figures.get("", figures)


def over_seeds(runs: list[Figures]) -> Figures:
    if len(runs) == 1:
        return runs[0]
    figures: Figures = defaultdict(dict)
    for method, metrics in runs[0].items():
        for metric in metrics:
            values = [run[method].get(metric) for run in runs]
            if metric.endswith("_se") or not all(isinstance(v, float) for v in values):
                continue
            finite = all(map(math.isfinite, values))
            error = statistics.stdev(values) / math.sqrt(len(values)) if finite else math.nan
            figures[method] |= {metric: statistics.fmean(values), f"{metric}_se": error}
            figures[method][f"{metric}_seeds"] = values
    return figures


def rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [rounded(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.4g}") if math.isfinite(value) else "diverges"
    return value


def git(*arguments: str) -> str:
    command = ["git", *arguments]
    return subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.PIPE).strip()


def present_commit() -> str:
    commit = git("rev-parse", "--short", "HEAD")
    changed = git("status", "--porcelain", "--", "src", "conf", "scripts")
    return commit + UNCOMMITTED if changed else commit


def is_in_history(commit: str) -> bool:
    """An amended or rebased commit is not, although the clone that made it still has it."""
    try:
        git("merge-base", "--is-ancestor", commit, "HEAD")
    except subprocess.CalledProcessError:
        return False
    return True


def state(name: str) -> str:
    """CURRENT, or why today's code may give other figures than the result holds.

    A result's code is the package, its configs, and the scripts and examples that the command
    names. That errs on the safe side, because not every change reaches every result.
    """
    result = read(name)
    if "figures" not in result:
        return NOT_RUN
    if result["commit"].endswith(UNCOMMITTED):
        return "uncommitted code"
    if not is_in_history(result["commit"]):
        return "unknown commit"
    words = shlex.split(result["command"])
    own = [word for word in words if word.endswith(".py")]
    own += [f"examples/{word}.py" for word in words if word.isidentifier()]
    paths = ["src", "conf", *own, *PRESENTATION]
    if changed := git("diff", "--name-only", result["commit"], "--", *paths).splitlines():
        return f"changed files: {len(changed)}"
    for needed in needs(name):
        if state(needed) != CURRENT:
            return f"needs {needed}"
    return CURRENT


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text("utf-8") if info.exists() else ""
    found = re.search(r"model name\s*: (.*)", text)
    name = found[1] if found else platform.processor() or platform.machine()
    return f"{name}{' with bfloat16' * ('bf16' in text)}, one thread"


def cell(path: str, spec: str | None) -> str:
    """The text for {{RESULT KEY...}}: a figure with its standard error, or a fact of the run."""
    name, *keys = path.split()
    if name == "claim":
        gap = gap_of(keys[0])
        return f"{gap:+.1f} | {verdict(gap)}" if math.isfinite(gap) else f" | {verdict(gap)}"
    result = read(name)
    if keys == ["command"]:
        return result["command"]
    if "figures" not in result:
        return NOT_RUN
    if keys == ["minutes"]:
        minutes = result["training_seconds"] / 60
        return f"{minutes:.1f}" if minutes < 10 else f"{minutes:.0f}"
    value, error = figure(path)
    if value is None or isinstance(value, str):  # metrics.json has null where samples diverged.
        return value or "diverges"
    if isinstance(value, list):
        return ", ".join(format(item, spec or ".3g") for item in value)
    if spec:
        return format(value, spec)
    return with_error(value, error) if isinstance(error, float) and error > 0 else plain(value)


def figure(path: str) -> tuple[Any, Any]:
    """The value at "RESULT KEY...", and its standard error. Both are None if it was not run."""
    name, *keys = path.split()
    if (figures := read(name).get("figures")) is None:
        return None, None
    try:
        for key in keys[:-1]:
            figures = figures[key]
        return figures[keys[-1]], figures.get(f"{keys[-1]}_se")
    except (KeyError, IndexError):
        sys.exit(f"Error: a table asks for {{{{{path}}}}}, which results/{name}.json lacks.")


def gap_of(claim: str) -> float:
    """(Σ larger − Σ smaller) / √(Σ se²) of a claim's figures. NaN if one lacks a value or an se."""
    claims = yaml.safe_load((ROOT / "results" / "claims.yaml").read_text("utf-8"))
    if claim not in claims:
        sys.exit(f"Error: a table asks for the claim {claim}, which results/claims.yaml lacks.")
    gap = variance = 0.0
    for side, sign in (("larger", 1), ("smaller", -1)):
        for value, error in map(figure, claims[claim][side]):
            if not (isinstance(value, int | float) and isinstance(error, int | float)):
                return math.nan
            gap += sign * value
            variance += error**2
    return gap / math.sqrt(variance) if variance else math.nan


def verdict(gap: float) -> str:
    """From a gap in standard errors, which is positive where it has the paper's sign."""
    if gap > 2:
        return "holds"
    return "contradicted" if gap < -2 else "not shown"


def plain(value: float) -> str:
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{value:.3g}")


def with_error(value: float, error: float) -> str:
    """Both end on the error's first digit, or on its second where the first is 1."""
    power = math.floor(math.log10(max(abs(value), error)))
    if not -4 < power < 4:
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    decimals = max(0, -math.floor(math.log10(error / 2)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def table(name: str) -> str:
    path = ROOT / "results" / "tables" / f"{name}.md"
    if not path.exists():
        sys.exit(f"Error: a page asks for the table {name}, and results/tables lacks {name}.md.")
    return FIGURE.sub(lambda found: cell(found[1], found[2]), path.read_text("utf-8"))


def rendered(text: str) -> str:
    """A page, with each of its tables as the results have it."""
    return TABLE.sub(lambda found: found[1] + table(found[2]) + found[3], text)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("remake").add_argument("names", nargs="+", metavar="NAME")
    actions.add_parser("render")
    actions.add_parser("list")
    actions.add_parser("stale")
    args = parser.parse_args()

    if args.action == "list":
        for name in names():
            result = read(name)
            cost = f"{result['cpu_seconds']} s" if "cpu_seconds" in result else ""
            print(f"{name:26} {cost:>7}  {state(name):19} {result['about']}")
        return
    if args.action == "stale":
        for name in names():
            if state(name) != CURRENT:
                print(name)
        return
    for name in getattr(args, "names", ()):
        remake(name)
    for page in pages():
        text = page.read_text("utf-8")
        if (new := rendered(text)) != text:
            page.write_text(new, "utf-8")
            print("Updated", page.relative_to(ROOT))


if __name__ == "__main__":
    main()
