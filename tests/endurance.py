"""Many steps of the exported controller of `Cart`, under the sanitizers."""

import subprocess
from pathlib import Path

from fourier_ocp import Solution

# Two carts under random kicks and targets, of which one has few Newton steps.
ENDURANCE = r"""
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include "cart.c"

static double drawn(void) { return 2.0 * rand() / RAND_MAX - 1; }

int main(int count, char **arguments) {
    static cart_controller controllers[2];
    double x[2][2] = {{0}}, p[] = {3, 1}, u, h = CART_PERIOD;
    long statuses[5] = {0}, peaks[2] = {0}, steps = atol(arguments[count - 1]);
    struct rusage usage;
    controllers[1].max_steps = 2;
    for (long step = 0; step < steps; ++step) {
        double *own = x[step % 2];
        if (step % 97 == 0) own[1] += 0.6 * drawn();
        if (step % 701 == 0) p[0] = 10 * drawn();
        const int status = cart_step(controllers + step % 2, step / 2 * h, own, p, &u);
        if (status < 0 || !(fabs(u) <= 1) || !(fabs(own[0]) < 20)) return 1;
        ++statuses[status], own[0] += h * (own[1] + h * u / 2), own[1] += h * u;
        if (step == steps / 10 || step == steps - 1)
            peaks[step == steps - 1] = getrusage(RUSAGE_SELF, &usage) ? 0 : usage.ru_maxrss;
    }
    printf("%ld %ld %ld %ld %ld %ld\n", peaks[0], peaks[1], statuses[0], statuses[2], statuses[3], statuses[4]);
}
"""


def endure(cart: Solution, count: int, folder: Path) -> list[int]:
    """Under the sanitizers: the peak kB after a tenth and at the end, and the counts of each status in their order."""
    cart.export(folder / "cart.c")
    (folder / "main.c").write_text(ENDURANCE)
    flags = "-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    subprocess.run(["gcc", *flags, "main.c", "-o", "main", "-lm"], cwd=folder, check=True)
    # A program inherits the peak of the process that it replaces. A shell's child starts small, unlike Python's.
    return [*map(int, subprocess.check_output(["sh", "-c", f"./main {count}; exit $?"], cwd=folder).split())]
