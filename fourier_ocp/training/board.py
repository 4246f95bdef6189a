"""TensorBoard's event file. Its own writer has a thread, in which a full disk would raise where nobody can catch it."""

import math
import os
import socket
import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from fourier_ocp.files.atomic import write_error
from fourier_ocp.files.names import EVENTS


class Board:
    def __init__(self, folder: Path) -> None:
        self.path = folder / f"{EVENTS}{time.time():010.0f}.{socket.gethostname()}.{os.getpid()}.{time.time_ns()}"

    def _add(self, step: int, *summaries: Summary) -> None:
        events = [Event(wall_time=time.time(), step=step, summary=each) for each in summaries]
        try:
            with self.path.open("ab") as file:
                first = [] if file.tell() else [Event(wall_time=time.time(), file_version="brain.Event:2")]
                for event in first + events:
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise write_error(self.path, error) from error

    def scalars(self, values: dict[str, float], step: int) -> None:
        known = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items() if math.isfinite(value)]
        self._add(step, Summary(value=known))

    def image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        self._add(step, summary.image(tag, pixels, dataformats="HWC"))

    def hyperparameters(self, values: dict[str, Any], metrics: dict[str, float]) -> None:
        self._add(0, *summary.hparams(values, metrics))
        self.scalars(metrics, 0)
