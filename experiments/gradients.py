"""The coded loop's gradients beside finite differences: `python -m experiments.gradients`."""

from evaluation.report import print_table
from evaluation.slopes import LOOPS, slopes

if __name__ == "__main__":
    rows = [
        [name, f"{value:g}", f"{by_jax:+.2f}", f"{by_differences:+.2f}"]
        for loop in LOOPS
        for name, value, by_jax, by_differences in slopes(loop, drops=48)
    ]
    header = ["input", "at", "by jax.grad", "by finite differences"]
    print_table("Slope of the geometric mean of goodput, in percent", header, rows)
