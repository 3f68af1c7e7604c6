"""Measure accuracy against other methods, for docs/reference/accuracy.md. Needs RIDS_DATA and the extra benchmark."""

from benchmarks import confidence, courses, designs, direct, effects, priors, ranking, real_counts, shortlists
from common.command import run_parts

if __name__ == "__main__":
    parts = {
        "agreement": real_counts.agreement,
        "subsamples": real_counts.subsamples,
        "nulls": real_counts.nulls,
        "epistasis": real_counts.epistasis,
        "papalexi": effects.papalexi,
        "escapes": effects.escapes,
        "direct": direct.table,
        "peers": ranking.compare,
        "genie3": ranking.score_genie3,
        "ablation": ranking.ablate,
        "shortlists": shortlists.losses,
        "experiments": ranking.curve,
        "courses": courses.ours,
        "courses-peers": courses.forests,
        "designs": designs.table,
        "calibration": confidence.calibration,
        "reliability": confidence.reliability,
        "signs": confidence.signs,
        "prior": confidence.priors,
        "regulons": priors.regulons,
        "morphic": priors.morphic,
        "activities": priors.activities,
        "stability": confidence.stability,
    }
    run_parts(__doc__, parts, "runs/accuracy")
