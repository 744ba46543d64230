import ast
import graphlib
import itertools

from tests.helpers import ROOT

UPWARDS = """plumbing algebra kernels operators priors problem admm exact network recovery
vision files jobs cli"""


def test_imports_run_one_way():
    """Between the parts of the package, from the ground up."""
    parts = {path.stem for path in (ROOT / "torchbh").iterdir()}
    needs = {part: set() for part in parts}
    for path in (ROOT / "torchbh").rglob("*.py"):
        own = path.relative_to(ROOT / "torchbh").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torchbh":
                named = node.module.split(".")[1:2] or [v.name for v in node.names]
                needs[own] |= set(named) & parts - {own}
    order = UPWARDS.split()
    for lower, upper in itertools.pairwise(order):
        needs[upper].add(lower)
    graphlib.TopologicalSorter(needs).prepare()  # or a CycleError
