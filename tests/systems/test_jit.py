import importlib
import sys
from pathlib import Path

from smdp.systems.shared import jit

HEADER = "from smdp.systems.shared.jit import kernel\n"


def test_a_change_to_a_called_file_reaches_a_cached_kernel(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("caller.py").write_text(f"{HEADER}from called import g\nf = kernel(lambda: g())\n")
    for value in (1, 2):
        Path("called.py").write_text(f"{HEADER}g = kernel(lambda: {value})\n")
        importlib.invalidate_caches()
        jit._checksum.cache_clear()
        assert importlib.import_module("caller").f() == value
        del sys.modules["caller"], sys.modules["called"]
    assert list(tmp_path.rglob("caller*.nbi"))
