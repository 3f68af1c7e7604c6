"""Measure time and memory, for docs/reference/speed.md. It needs RIDS_DATA, the extra `benchmark` and an idle
Unix machine."""

from benchmarks import costs, real_files, scaling, screens, speed
from common.command import run_parts

if __name__ == "__main__":
    parts = {
        "ecoli": speed.ecoli,
        "genome": speed.genome,
        "effects": speed.effects,
        "files": real_files.many_files,
        "real-fit": real_files.real_fit,
        "busy": speed.busy,
        "scale": scaling.scale,
        "screens": screens.sizes,
        "pdex": screens.pdex,
        "ranks": scaling.ranks,
        "profile": costs.profile,
    }
    run_parts(__doc__, parts, "runs/speed")
