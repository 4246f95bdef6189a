"""The typed schemas of the two commands' configs."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore

from fourier_ocp.problems import catalogue
from fourier_ocp.settings import EVALUATION_SEED, TARGET_MSE, Settings


@dataclass
class TrainConfig(Settings):
    problem: Any = None
    resume: str | None = None
    # Each entry is built by Hydra, from its `_target_`.
    callbacks: Any = None
    logger: Any = None
    optimized_metric: str = "gap"
    strict: bool = False
    overwrite: bool = False


@dataclass
class EvaluateConfig:
    run: str | None = None
    members: int = 64
    seed: int = EVALUATION_SEED
    points: str | None = None
    times: Any = 11
    out: str | None = None
    export: str | None = None
    report: bool = True
    figures: bool = True
    at: dict[str, float] = field(default_factory=dict)
    slices: dict[str, Any] = field(default_factory=dict)
    target_mse: float = TARGET_MSE
    source: str | None = None
    overwrite: bool = False


def register_schemas() -> None:
    store = ConfigStore.instance()
    store.store("train_schema", TrainConfig)
    store.store("evaluate_schema", EvaluateConfig)
    for name, schema in (
        ("plain", catalogue.ProblemSettings),
        ("timed", catalogue.TimedSettings),
        ("particle", catalogue.ParticleSettings),
        ("game", catalogue.GameSettings),
        ("custom", catalogue.CustomSettings),
    ):
        store.store(name, schema, group="schema")
