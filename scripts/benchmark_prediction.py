"""Measure predictions and suggestions, for docs/reference/accuracy.md. It needs RIDS_DATA and the extra `benchmark`."""

from benchmarks import prediction, replay
from common.command import run_parts

if __name__ == "__main__":
    parts = {
        "doubles": prediction.doubles,
        "steering": prediction.steering,
        "cellbox": prediction.drugs,
        "untried": prediction.untried,
        "unseen": prediction.unseen,
        "ablation": prediction.ablation,
        "suggest": replay.run,
    }
    run_parts(__doc__, parts, "runs/prediction")
