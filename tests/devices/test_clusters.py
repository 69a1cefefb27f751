"""What a job on a cluster gets: its memory, its GPUs and the name of its device. The GPUs here are stand-ins."""

import os
from concurrent.futures import wait
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.parallel import capacity, resources


class Gpu(NamedTuple):
    limit: int | None
    platform: str = "gpu"
    device_kind: str = "Tesla V100"

    def memory_stats(self):
        return self.limit and {"bytes_limit": self.limit}


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 2000, "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 2000, "a/memory.max": 1000}),
        ("0::/not/mounted", {"memory.max": 2000}),
    ],
)
def test_a_jobs_own_limit_is_its_memory(tmp_path, groups, files):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": x for k, x in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert capacity.host_bytes(tmp_path) == 2000


def test_a_gpu_is_never_given_the_hosts_memory(monkeypatch):
    monkeypatch.setattr(capacity, "host_bytes", lambda: 1e12)
    assert [capacity.capacity(Gpu(limit)) for limit in (12 * 10**9, None)] == [12e9, 4e9]


def squares(params, data):
    return -((data - params["means"][None]) ** 2).sum(axis=1) / 2


def fitted(**options):
    return jm.mle(squares, {"means": np.zeros(9)}, np.random.default_rng(0).normal(size=(30, 9)), **options)


def test_derive_keeps_within_the_memory_of_its_fit():
    columns = []

    @jax.custom_jvp
    def spied(x):
        return x

    @jax.custom_batching.custom_vmap
    def counted(x):
        return x

    counted.def_vmap(lambda size, batched, x: (columns.append(size) or x, True))
    spied.defjvp(lambda x, dx: (x[0], counted(dx[0])))

    def wide(p):
        return jnp.sin(spied(p["means"])[:, None] * np.linspace(0, 1, 1000)[None]).mean(axis=1)

    expected = fitted().derive(wide).cov
    assert set(columns) == {9}
    for derive in (lambda: fitted(memory=0.005).derive(wide), lambda: fitted().derive(wide, memory=0.005)):
        columns.clear()
        assert_allclose(derive().cov, expected, atol=1e-15)
        assert set(columns) == {2}


def test_the_summary_names_a_device_that_is_not_the_cpu(monkeypatch, tmp_path):
    assert "Computed on" not in str(fitted().summary())
    monkeypatch.setattr(resources, "default_device", lambda: Gpu(12 * 10**9))
    fitted().save(tmp_path / "fit")
    assert "Computed on a GPU: Tesla V100." in str(jm.load(tmp_path / "fit").summary())


def test_commands_take_a_device_and_memory(tmp_path, capsys, monkeypatch):
    (tmp_path / "t.csv").write_text("time,event\n1,1\n2,0\n4,1\n")
    seen = []
    monkeypatch.setattr("jaxmatch.cli.run.Run.report", lambda *_: seen.append(resources.current()))

    def status(*options):
        with pytest.raises(SystemExit) as ending:
            main(["duration", str(tmp_path / "t.csv"), "--hazard", "exponential", *options])
        return ending.value.code

    assert status("--device", "cpu", "--memory", "0.5") == 0
    assert (seen[0].device.platform, seen[0].memory) == ("cpu", 5e8)
    assert status("--memory", "0") == status("--device", "tpu", "--out", str(tmp_path / "out")) == 2
    assert "JAX has no 'tpu' device" in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_each_worker_starts_with_its_own_gpu_or_a_share(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    report = "__import__('time').sleep(3) or [__import__('os').environ[x] for x in names]"
    names = {"names": ["CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION"]}
    with jm.process_pool(3) as pool:
        seen = set()
        for _ in range(20):  # a worker that is slow to start gets none of the first jobs
            seen |= {tuple(job.result()) for job in wait([pool.submit(eval, report, names) for _ in range(3)]).done}
            if len(seen) > 1:
                break
    assert seen == {("3", "0.375"), ("5", "0.75")}
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3,5" and "XLA_PYTHON_CLIENT_MEM_FRACTION" not in os.environ
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    with pytest.raises(jm.InputError, match="how many workers"):
        jm.process_pool()
