import ast
import graphlib

from tests.helpers import ROOT


def test_imports_run_one_way():
    """Between the parts of the package. Two modules join two parts, and stand above both."""
    joining = {"admm.network", "vision.flatfield"}
    parts = {path.stem for path in (ROOT / "torchbh").iterdir()} | joining
    needs = {part: set() for part in parts}

    def part(module):
        return module if module in joining else module.split(".")[0]

    for path in (ROOT / "torchbh").rglob("*.py"):
        own = part(".".join(path.relative_to(ROOT / "torchbh").with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchbh":
                inner = node.module.partition(".")[2]
                named = [part(inner)] if inner else [v.name for v in node.names]
                needs[own] |= set(named) & parts - {own}
    order = list(graphlib.TopologicalSorter(needs).static_order())  # or a CycleError
    assert order.index("admm") < order.index("vision") < order.index("files") < order.index("cli")
