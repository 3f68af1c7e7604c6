"""Measure time and memory, for docs/reference/speed.md. It needs RIDS_DATA, the extra `benchmark` and an idle
Unix machine."""

from benchmarks import costs, scaling, speed
from common.command import run_parts

if __name__ == "__main__":
    parts = {
        "ecoli": speed.ecoli,
        "genome": speed.genome,
        "effects": speed.effects,
        "busy": speed.busy,
        "scale": scaling.scale,
        "screen": scaling.screen,
        "ranks": scaling.ranks,
        "profile": costs.profile,
    }
    run_parts(__doc__, parts, "runs/speed")
