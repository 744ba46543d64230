import re
import runpy

import pytest

from tests.helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("blurred", 4), ("window", 3), ("parallel_mri", 3)])
def test_each_recovers_its_signal_and_draws_it(name, most, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / f"docs/examples/{name}.py"))
    assert float(re.findall(r"([\d.]+)%", capsys.readouterr().out)[-1]) < most
    assert (tmp_path / f"{name}.png").exists()
