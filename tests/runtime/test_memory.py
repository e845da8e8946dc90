import pytest

from tkma_cli.runtime import memory

GB = 10**9


@pytest.mark.parametrize(
    ("membership", "mount", "limit", "unlimited", "key"),
    [
        ("0::/batch/job/step", "", "memory.max", "max", "anon"),
        ("4:memory:/batch/job/step", "memory", "memory.limit_in_bytes", str(2**63), "total_rss"),
    ],
)
def test_a_batch_jobs_limit_is_found_above_its_own_group(
    tmp_path, monkeypatch, membership, mount, limit, unlimited, key
):
    job = tmp_path / mount / "batch" / "job"
    (job / "step").mkdir(parents=True)
    (job / "step" / limit).write_text(unlimited)
    (job / limit).write_text(f"{50 * GB}\n")
    (job / "memory.stat").write_text(f"file {GB}\n{key} {50 * GB - 1234}\n")
    (tmp_path / "own").write_text(f"7:cpu,cpuacct:/elsewhere\n{membership}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_memory() == 1234
