"""Train a network on a perturbation study in plain PyTorch, and test it beside simple rules. Copy it, and change it.

Each keyword of rt.read is a flag too, as in --design samples.csv --mode knockdown.
"""

from __future__ import annotations

import argparse
import inspect
import json
import shutil
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import rids_torch as rt

# These were chosen with the studies of docs/training.md in view.
RHOS = (0.3, 0.1, 0.03)  # the ℓ1 penalties to try, from the sparsest network on
NETWORK_SHARE = 0.25  # of the loss, which is on the network alone
LEARNING_RATE, BATCH_SIZE = 0.01, 256
PATIENCE = 10  # epochs in a row that are clearly worse than the best, after which training stops
B_BOUNDS = (0.1, 10.0)  # from a response that is nearly flat to one that is nearly a step
LOOP_GAIN = 0.95  # just below 1, where stability ends
QUICKLY: dict[str, Any] = {"step": 0.5, "tolerance": 1e-3}  # steady to far below the noise, on levels from 0 to 1
READING = list(inspect.signature(rt.read).parameters)[1:]


def misfit(model: rt.Model, clamps: Tensor, contexts: Tensor, levels: Tensor, weights: Tensor) -> Tensor:
    """Return the robust loss without its penalty, which the optimiser applies itself.

    A share of it is on the network alone. Without that, the term for indirect effects, which has no penalty, would take
    over the network's edges.
    """
    steady = model(clamps, contexts, network_only=True, **QUICKLY)
    weights = weights * steady.settled[:, None]  # a state that did not settle has no gradient
    criterion, weight = rt.RobustLoss(), model.network.weight
    alone = criterion(weights * steady.x, weights * levels, weight).residual
    whole = criterion(weights * model.complete(steady.x, clamps, contexts), weights * levels, weight).residual
    return (NETWORK_SHARE * alone + (1 - NETWORK_SHARE) * whole).sum()


@torch.no_grad()
def errors(model: rt.Model, examples: rt.Examples, *, network_only: bool = False) -> Tensor:
    """Return each sample's mean squared error."""
    steady = model.eval()(examples.clamps, examples.contexts, network_only=network_only, **QUICKLY)
    return examples.errors(steady.x)


def as_good_as_best(candidates: list[Tensor]) -> list[int]:
    """Given each candidate's errors on the same samples, list those within one standard error of the best.

    A validation set is small, so its lowest error is often luck (the one-standard-error rule of Breiman et al. 1984).
    """
    table = torch.stack(candidates)  # [candidates, samples]
    excess = table - table[table.mean(1).argmin()]
    standard_error = excess.std(1, correction=0) / table.shape[1] ** 0.5
    return (excess.mean(1) <= standard_error).nonzero()[:, 0].tolist()


def train(
    model: rt.Model, examples: rt.Examples, rho: float, epochs: int, folder: Path, validation: rt.Examples | None = None
) -> list[Tensor]:
    """Train in place, from the checkpoint in ``folder`` if there is one. Return each epoch's validation errors."""
    model.network.b_bounds = B_BOUNDS
    optimizer = rt.ProximalAdam(model.parameter_groups(rho), lr=LEARNING_RATE)
    checkpoint, device, history = folder / "checkpoint.pt", model.controls.device, []
    if checkpoint.exists():
        state = torch.load(checkpoint, map_location="cpu")
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
        history = state["history"]
    scored = examples if validation is None else validation
    baselines = scored.baselines(examples)

    with SummaryWriter(str(folder)) as board:
        for epoch in range(len(history) + 1, epochs + 1):
            if validation is not None and history and len(history) - as_good_as_best(history)[-1] > PATIENCE:
                break
            model.train()
            shuffling = torch.Generator().manual_seed(epoch)  # so that a resumed run sees the same batches
            for batch in DataLoader(examples, BATCH_SIZE, shuffle=True, generator=shuffling):
                optimizer.zero_grad()
                to_whole_study = (len(examples) / len(batch[0])) ** 0.5  # a norm grows with the root of the samples
                loss = to_whole_study * misfit(model, *(tensor.to(device) for tensor in batch))
                loss.backward()
                optimizer.step()
            for control in model.controls:
                rt.stabilise(model.network, control, LOOP_GAIN)

            history.append(errors(model, scored))
            found = {"model": history[-1].mean(), "network": errors(model, scored, network_only=True).mean()}
            board.add_scalars("training error" if validation is None else "validation error", found | baselines, epoch)
            board.add_scalar("loss", loss.item(), epoch)
            board.add_scalar("edges", model.network.weight.count_nonzero(), epoch)
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "history": history}
            torch.save(state, folder / "partial.pt")
            (folder / "partial.pt").replace(checkpoint)  # so that an interruption leaves a whole checkpoint
    return history


def main(args: argparse.Namespace) -> dict[str, float]:
    work = args.out / "rids-training"
    args.resume &= work.exists()
    if any(args.out.glob("*")) and not (args.resume or args.force):
        raise rt.InputError(f"{args.out} is not empty; go on with --resume, or replace its run with --force")
    study = rt.read(args.files, **{name: getattr(args, name) for name in READING})
    known, test = rt.split(study, args.seed)
    training, validation = rt.split(known, args.seed)
    if any(file.is_relative_to(work.resolve()) for file in study.files):
        raise rt.InputError(f"{work} is for the script's own files; move the study out of it")
    if not args.resume:
        shutil.rmtree(work, ignore_errors=True)

    def start_from(data: rt.Dataset, name: str) -> rt.Result:
        """Fit, for the scale of the levels, the mask of likely edges, and the first value of every parameter."""
        return rt.fit(data, response=args.response, b=args.b, device=args.device, out=work / name, resume=True)

    # Choose ρ and the number of epochs on the validation samples.
    start = start_from(training, "first start")
    examples, validating = start.examples(training), start.examples(validation)
    choices, their_errors = [], []
    for rho in RHOS:
        history = train(start.to_model().to(args.device), examples, rho, args.epochs, work / f"rho {rho}", validating)
        last_good = as_good_as_best(history)[-1]
        choices.append((rho, last_good + 1))
        their_errors.append(history[last_good])
        print(f"rho {rho}: validation error {history[last_good].mean():.4g} in epoch {last_good + 1}")
    rho, epochs = choices[as_good_as_best(their_errors)[0]]  # the sparsest of those that do well

    # Train with those on all but the test samples, which the simple rules learn from too. Then test once.
    start = start_from(known, "final start")
    examples, testing = start.examples(known), start.examples(test)
    model = start.to_model().to(args.device)
    untrained = errors(model, testing).mean().item()
    train(model, examples, rho, epochs, work / "final")
    result = start.with_network(model, known)
    metrics = {
        "model": errors(result.to_model(), testing).mean().item(),
        "network": errors(result.to_model(), testing, network_only=True).mean().item(),
        "start": untrained,
        **testing.baselines(examples),
    }
    metrics |= {"rho": rho, "epochs": epochs, "edges": int(model.network.weight.count_nonzero())}
    result.save(args.out, force=True)
    (args.out / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n")
    print(*(f"{name}: {value:.5g}" for name, value in metrics.items()), result.edges.iloc[:10, :4], sep="\n")
    return metrics


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("files", nargs="+", type=Path, help="the study: anything that rt.read takes")
    parser.add_argument("--out", type=Path, required=True, help="the run folder to write")
    parser.add_argument("--response", default="power", choices=["power", "hill", "saturating", "linear", "spline"])
    parser.add_argument("--b", default="gene", choices=["gene", "shared", "fixed"], help="how b is trained")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--epochs", type=int, default=50, help="the most epochs for each penalty")
    parser.add_argument("--seed", type=int, default=0, help="chooses the test and validation samples")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    parser.add_argument("--force", action="store_true", help="replace what is in the folder")
    for name in READING:
        parser.add_argument(f"--{name.replace('_', '-')}", help=argparse.SUPPRESS)
    args = parser.parse_args(arguments)
    if args.epochs < 1:
        parser.error("--epochs takes 1 or more")
    return args


if __name__ == "__main__":
    try:
        main(parse())
    except rt.InputError as error:
        raise SystemExit(f"Error: {error}") from None
