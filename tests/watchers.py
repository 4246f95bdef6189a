"""Callbacks that watch a run as a user's would."""

import time

import torch
from lightning import Callback

# The override that gives `train.py` a `Batches`.
WATCHED = "+callbacks.batches._target_=watchers.Batches"


class Batches(Callback):
    """The size of each batch that is trained on in this process, and whether Newton's method took it."""

    seen = []

    def on_train_batch_start(self, trainer, module, rows, batch_index):
        self.seen.append((len(rows), "Newton" in type(trainer.optimizers[0]).__name__))


class Watch(Callback):
    def __init__(self, stop_after=None, pause=0.0):
        self.seen, self.stop_after, self.pause = [], stop_after, pause

    def on_train_epoch_end(self, trainer, module):
        assert not torch.is_inference_mode_enabled()
        self.seen.append({name: float(value) for name, value in trainer.callback_metrics.items()})
        trainer.should_stop = len(self.seen) == self.stop_after
        time.sleep(self.pause)
