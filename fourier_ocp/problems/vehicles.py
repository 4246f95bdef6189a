"""Vehicles with many states, which are flown by feedback. Their attitude is in Euler's angles: roll, pitch, yaw."""

import math

import torch
from torch import Tensor

from fourier_ocp.problems.base import Box, Problem

GRAVITY = 9.81


def within(sizes: dict[str, float]) -> Box:
    return Box(**{name: (-size, size) for names, size in sizes.items() for name in names.split()})


def angle_rates(angles: Tensor, spin: Tensor) -> Tensor:
    """From the `spin` about the body's own axes."""
    (roll, pitch, _), (p, q, r) = angles.unbind(-1), spin.unbind(-1)
    yaw_rate = (q * roll.sin() + r * roll.cos()) / pitch.cos()
    return torch.stack([p + yaw_rate * pitch.sin(), q * roll.cos() - r * roll.sin(), yaw_rate], -1)


def turned(a: Tensor, b: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    cosine, sine = angle.cos(), angle.sin()
    return cosine * a - sine * b, sine * a + cosine * b


class Quadrotor(Problem):
    """Hover at the origin. The controls are accelerations: the thrust beyond the weight, and one about each axis."""

    states = ("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "p", "q", "r")
    controls = ("lift", "tx", "ty", "tz")
    initial = within({"x y z": 1.0, "vx vy vz": 0.5, "roll pitch yaw p q r": 0.2})
    # The inertia about the upright axis exceeds that about the two others by this share.
    flatness = 0.8

    def __init__(self, T: float = 3.0) -> None:
        self.horizon = T

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        _, velocity, angles, spin = x.split(3, -1)
        (roll, pitch, yaw), (rolling, pitching, yawing) = angles.unbind(-1), spin.unbind(-1)
        thrust = GRAVITY + u[..., 0]
        upright, sideways = thrust * roll.cos(), -thrust * roll.sin()
        acceleration = *turned(upright * pitch.sin(), sideways, yaw), upright * pitch.cos() - GRAVITY
        gyroscopic = self.flatness * yawing
        torques = u[..., 1] - gyroscopic * pitching, u[..., 2] + gyroscopic * rolling, u[..., 3]
        return torch.cat(
            [velocity, torch.stack(acceleration, -1), angle_rates(angles, spin), torch.stack(torques, -1)], -1
        )

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return 2 * x[..., :3].square().sum(-1) + x[..., 3:].square().sum(-1) / 2 + u.square().sum(-1) / 10

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return 2 * x.square().sum(-1)


class Satellite(Problem):
    """Stop a tumble with three momentum wheels. The figures are those of arXiv 1907.05317."""

    states = ("roll", "pitch", "yaw", "p", "q", "r")
    controls = ("wheel_1", "wheel_2", "wheel_3")
    initial = within({"roll pitch yaw": math.pi / 3, "p q r": math.pi / 4})
    inertia = (2.0, 3.0, 4.0)
    wheels = ((1, 1 / 20, 1 / 10), (1 / 15, 1, 1 / 10), (1 / 10, 1 / 15, 1))

    def __init__(self, T: float = 20.0) -> None:
        self.horizon = T

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        angles, spin = x.split(3, -1)
        roll, pitch, yaw = angles.unbind(-1)
        # The whole angular momentum is (1, 1, 1) in space, and is turned into the body's axes.
        first, second = turned(torch.ones_like(yaw), torch.ones_like(yaw), -yaw)
        first, third = turned(first, torch.ones_like(yaw), pitch)
        momentum = torch.stack([first, *turned(second, third, -roll)], -1)
        torque = torch.linalg.cross(momentum, spin) + u @ u.new_tensor(self.wheels).T
        return torch.cat([angle_rates(angles, spin), torque / x.new_tensor(self.inertia)], -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return x[..., :3].square().sum(-1) / 2 + 5 * x[..., 3:].square().sum(-1) + u.square().sum(-1) / 4

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x.square().sum(-1) / 2
