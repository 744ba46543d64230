"""The memory that a container or a shell leaves."""

import psutil
import pytest

from torchbh.plumbing import memory


@pytest.mark.parametrize(
    ("line", "controller"), [("0::/job/step", ""), ("4:memory:/job/step", "memory")]
)
def test_the_limit_of_a_group_above_ours_counts(line, controller, tmp_path, monkeypatch):
    limit, use, cache = memory.FILES[controller]
    job = tmp_path / controller / "job"
    (job / "step").mkdir(parents=True)
    written = {limit: 9000, use: 5000, "memory.stat": f"{cache} 2000", f"step/{limit}": "max"}
    for name, text in written.items():
        (job / name).write_text(f"{text}\n")
    (tmp_path / "own").write_text(f"7:cpu:/\n{line}\n")
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_limited_groups", memory._limited_groups.__wrapped__)
    assert memory.available() == 6000


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces it")
@pytest.mark.parametrize(("name", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_counts(name, use):
    process, limit = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(limit)
    process.rlimit(limit, (getattr(process.memory_info(), use) + 3 * 10**8, before[1]))
    try:
        assert memory.available() == pytest.approx(3e8, rel=0.1)
    finally:
        process.rlimit(limit, before)
