"""Controls that are angles. Members, and the segments of one member, may differ by whole turns."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.transcription import Transcription


def unwrapped(turns: Tensor) -> Tensor:
    """Angles in turns, going the short way from each to the next along the last axis."""
    return turns - torch.nn.functional.pad(turns.diff().round().cumsum(-1), (1, 0))


def with_aligned_turns(transcription: Transcription, iterate: Iterate) -> Iterate:
    """With whole turns added, so that all members' angles lie near one unbroken curve."""
    if not transcription.model.angles:
        return iterate
    rule, iterate = transcription.rule, replace(iterate, unknowns=iterate.unknowns.clone())
    for control, turn in transcription.model.angles.items():
        coefficients = transcription.control_coefficients(iterate.unknowns)[..., control]
        turns = (coefficients @ rule.values[1:].T @ rule.radau.weights / turn).nan_to_num(0, 0, 0)
        mean = torch.atan2((2 * math.pi * turns).sin().sum(0), (2 * math.pi * turns).cos().sum(0)) / (2 * math.pi)
        coefficients -= (turns - unwrapped(mean)).round()[..., None] * turn * rule.projection.sum(1)
    return iterate
