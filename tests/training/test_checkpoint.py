"""What the checkpoint holds, and when it is written."""

from dataclasses import fields

from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.training import checkpoint
from fourier_ocp.training.objectives import SAVED


def test_a_new_field_of_the_state_needs_a_place_in_the_checkpoint():
    assert {entry.name for entry in fields(Iterate)} == set(SAVED)


def test_quick_epochs_are_saved_only_at_the_end(command, monkeypatch):
    saved = []
    monkeypatch.setattr("fourier_ocp.training.run.CHECKPOINT_SECONDS", 1e9)
    monkeypatch.setattr(checkpoint, "write", lambda path, content: saved.append(content.outer_iterations))
    command("train", "problem=lq", "method=paper", "basis.M=2", "basis.N=1", "optimizer.max_iter=8", "al.ell=3")
    assert saved == [3]
