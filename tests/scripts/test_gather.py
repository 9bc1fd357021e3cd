import json
import runpy
from pathlib import Path

import pytest

main = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "gather.py"))["main"]


def test_two_sweeps_are_gathered_into_three_files(tmp_path, capsys):
    sweeps = [tmp_path / "first", tmp_path / "second"]
    for seed, sweep in enumerate(sweeps):
        (sweep / "0/.hydra").mkdir(parents=True)
        (sweep / "0/.hydra/overrides.yaml").write_text(f"- experiment=heat\n- seed={seed}\n")
        metrics = {"ode": {"mse": 1.0 + seed, "crps": 0.5}, "sde": {"mse": 3.0}}
        (sweep / "0/metrics.json").write_text(json.dumps(metrics))
    output = tmp_path / "summary"
    main([*map(str, sweeps), "--metrics", "mse", "--methods", "ode", "--output", str(output)])

    printed = capsys.readouterr().out
    assert "1.50 ± 0.707 (n=2)" in printed
    assert "crps" not in printed and "sde" not in printed
    assert printed.strip() == (output / "summary.md").read_text("utf-8").strip()
    assert (output / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert len((output / "summary.csv").read_text().splitlines()) == 2


def test_a_folder_without_jobs_ends_in_one_message(tmp_path):
    with pytest.raises(SystemExit, match="Error: No job"):
        main([str(tmp_path / "absent")])
