"""Measure predictions and suggestions, for docs/reference/accuracy.md. It needs RIDS_DATA and the extra `benchmark`."""

from benchmarks import pairs, prediction, replay, training
from common.command import run_parts

if __name__ == "__main__":
    parts = {
        "pairs": pairs.pairs,
        "unseen-genes": pairs.unseen_genes,
        "doubles": prediction.doubles,
        "steering": prediction.steering,
        "cellbox": prediction.drugs,
        "untried": prediction.untried,
        "unseen": prediction.unseen,
        "ablation": prediction.ablation,
        "suggest": replay.run,
        "training": training.run,
    }
    run_parts(__doc__, parts, "runs/prediction")
