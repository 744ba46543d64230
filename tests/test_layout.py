import ast
import graphlib

from tests.helpers import ROOT


def test_imports_run_one_way():
    parts = {path.stem for path in (ROOT / "torchbh").iterdir()}
    needs = {part: set() for part in parts}
    for path in (ROOT / "torchbh").rglob("*.py"):
        own = path.relative_to(ROOT / "torchbh").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchbh":
                named = node.module.split(".")[1:2] or [v.name for v in node.names]
                needs[own] |= set(named) & parts - {own}
    order = list(graphlib.TopologicalSorter(needs).static_order())  # or a CycleError
    assert order.index("maths") < order.index("layers") < order.index("files") < order.index("cli")
