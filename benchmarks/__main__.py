"""Measures fourier_ocp beside its peers, on the same cores and at matched accuracy. Needs Linux and `.[peers]`.

python -m benchmarks [--quick] [--out FOLDER] [SECTION ...]
"""

import argparse
import os
import time
from pathlib import Path

# The peers' linear algebra would otherwise start threads that fight over one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import accuracy, comparison, feedback, harder, loops, scaling, wide

SECTIONS = {
    "fatrop": comparison.fatrop,
    "peers": comparison.peers,
    "queries": comparison.queries,
    "harder": harder.families,
    "polish": wide.polished_queries,
    "wide": wide.accuracy,
    "gradients": wide.gradients,
    "controllers": loops.steps,
    "restarts": loops.surfaces,
    "endurance": loops.endurance,
    "feedback": feedback.laws,
    "twenty_states": feedback.twenty_states,
    "startup": scaling.startup,
    "scaling": scaling.growth,
    "members": scaling.members,
    "engines": scaling.engines,
    "cores": scaling.two_cores,
    "segments": scaling.segments,
    "phases": scaling.phases,
    "accuracy": accuracy.bars,
    "values": accuracy.values,
    "published": harder.published,
    "families": accuracy.families,
    "patches": scaling.patches,
    "honesty": accuracy.honesty,
    "kills": accuracy.kills,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer repeats, and less time for the slow peers")
    parser.add_argument("--out", type=Path, default=Path("outputs") / time.strftime("%Y-%m-%d_%H-%M-%S_benchmark"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if options.out.exists():
        parser.error(f"{options.out} exists already")
    options.out.mkdir(parents=True)
    with (options.out / "results.md").open("w", encoding="utf-8") as file:
        for name in options.sections or SECTIONS:
            for line in SECTIONS[name](options.out.resolve(), options.quick):
                print(line, flush=True)
                print(line, file=file, flush=True)
    print(f"\nThe results are in {options.out}")


if __name__ == "__main__":
    main()
