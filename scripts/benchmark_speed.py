"""Measure time and memory, for docs/reference/speed.md. It needs RIDS_DATA, the extra `benchmark` and an idle
Unix machine."""

from benchmarks import costs, speed
from common.command import run_parts

if __name__ == "__main__":
    parts = {
        "ecoli": speed.ecoli,
        "genome": speed.genome,
        "small": speed.small,
        "unlisted": speed.unlisted,
        "scale": speed.scale,
        "profile": costs.profile,
        "step": costs.step,
    }
    run_parts(__doc__, parts, "runs/speed")
