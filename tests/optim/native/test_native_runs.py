"""On a given mesh, a run's members get the same bits however the run is divided."""

import pytest
import torch
from commands import train

from fourier_ocp import load

GIVEN = "problem=van_der_pol_bounded", "basis.M=1", "basis.segments=6", "basis.N=2", "tol=0.5", "engine=native"


def assert_same_bits(first, second):
    torch.testing.assert_close(*(load(folder).surfaces.coefficients for folder in (first, second)), rtol=0, atol=0)


def test_a_resume_changes_nothing(command, trained, tmp_path):
    command("train", *GIVEN, "al.ell=1", "hydra.run.dir=parts")
    with pytest.raises(AssertionError):
        assert_same_bits(tmp_path / "parts", trained(*GIVEN, "al.ell=20"))
    assert command("train", "resume=parts", "al.ell=20")[0] == 0
    assert_same_bits(tmp_path / "parts", trained(*GIVEN, "al.ell=20"))


def test_two_processes_and_small_batches_change_nothing(trained, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    divided = "trainer.devices=2", "trainer.strategy=ddp", "data.batch_size=3"
    result = train(*GIVEN, "al.ell=20", *divided, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert_same_bits(*(tmp_path / "outputs").iterdir(), trained(*GIVEN, "al.ell=20"))
