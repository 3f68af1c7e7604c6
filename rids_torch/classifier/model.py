"""The judge: a small network, trained on simulated studies, that turns evidence into the chance of each edge."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rids_torch.classifier.graph import Graph
from rids_torch.classifier.layers import Round
from rids_torch.errors import InputError
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.io.formats.writing import atomic

SHIPPED = Path(__file__).with_name("weights.safetensors")
_KINDS = ("signed", "unsigned", "targets", "sources", "study")
_RARE = 3.5  # the log odds against a listed edge, where training starts


class EdgeClassifier(nn.Module):
    """Evidence → [genes, list], the log odds that each candidate acts directly on its gene.

    It treats all genes alike, so their order cannot matter. ``EdgeClassifier.load()`` gives the shipped one.

    Args:
        inputs: for each kind of evidence, the names of those entries that it reads.

    Attributes:
        familiar: [2, facts of a study], the lowest and the highest that training showed it.
    """

    familiar: Tensor

    def __init__(self, inputs: dict[str, list[str]], width: int = 32, hidden: int = 48, rounds: int = 3) -> None:
        super().__init__()
        self.form = {"inputs": inputs, "width": width, "hidden": hidden, "rounds": rounds}
        self.inputs, count = inputs, {kind: len(names) for kind, names in inputs.items()}
        self.pairs = _Standardised(2 * count["signed"] + count["unsigned"] + 1, hidden)
        self.targets = _Standardised(count["targets"] + count["study"], hidden)
        self.sources = _Standardised(count["sources"] + count["study"], hidden)
        self.of_targets, self.of_sources = nn.Linear(hidden, hidden), nn.Linear(hidden, hidden)
        self.genes = nn.Linear(hidden, width)
        self.start = nn.Sequential(nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, width))
        self.rounds = nn.ModuleList(Round(width, hidden) for _ in range(rounds))
        self.heads = nn.ModuleList(nn.Linear(width, 1) for _ in range(rounds + 1))
        self.register_buffer("familiar", torch.zeros(2, count["study"]))

    @staticmethod
    def reading(evidence: EdgeFeatures, **sizes: int) -> EdgeClassifier:
        """An untrained judge of all that ``evidence`` holds."""
        return EdgeClassifier({kind: list(getattr(evidence, kind)) for kind in _KINDS}, **sizes)

    def forward(self, evidence: EdgeFeatures) -> Tensor:
        return self.layer_logits(evidence)[-1]

    def layer_logits(self, evidence: EdgeFeatures) -> list[Tensor]:
        """The log odds before the first round and after each."""
        graph, sign = Graph(evidence), evidence.sign
        x, targets, sources = self.features(evidence, sign)
        targets, sources = self.targets(targets), self.sources(sources)
        x = self.pairs(x) + (targets + self.of_targets(targets.relu()))[:, None]
        x = x.flatten(0, 1) + (sources + self.of_sources(sources.relu())).index_select(0, graph.source)
        x = self.start(x)
        genes, allowed = self.genes(targets.relu()), evidence.allowed.reshape(-1, 1).to(x)
        layer_logits = [self.heads[0](x).view_as(sign) - _RARE]
        for step, head in zip(self.rounds, self.heads[1:], strict=True):
            triangles = graph.triangles(layer_logits[-1].detach().masked_fill(~evidence.allowed, -torch.inf))
            x = step(x, genes, graph, triangles, allowed, sign.reshape(-1, 1), evidence.profiles)
            layer_logits.append(head(x).view_as(sign) - _RARE)
        return layer_logits

    def features(self, evidence: EdgeFeatures, sign: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of pairs, targets and sources. A signed plane gives its size, and whether it agrees with the others."""
        if lacking := [name for kind in _KINDS for name in self.inputs[kind] if name not in getattr(evidence, kind)]:
            raise InputError(f"the judge reads {lacking[0]!r}, which this version does not gather; train it again")
        signed, unsigned, targets, sources = (
            torch.stack([getattr(evidence, kind)[name] for name in self.inputs[kind]], dim=-1) for kind in _KINDS[:4]
        )
        study = targets.new_tensor([evidence.study[name] for name in self.inputs["study"]])
        study = study.clamp(*self.familiar)  # beyond what it has seen, the nearest lesson is the best guide
        signed, sign = _compressed(signed), sign[..., None]
        return (
            torch.cat([signed.abs(), signed * sign, _compressed(unsigned), sign], dim=-1),
            torch.cat([targets, study.expand(len(targets), -1)], dim=1),
            torch.cat([sources, study.expand(len(sources), -1)], dim=1),
        )

    def save(self, path: str | PathLike[str]) -> None:
        with atomic(Path(path)) as partial:
            state = {name: tensor.cpu().contiguous() for name, tensor in self.state_dict().items()}
            partial.write_bytes(save(state, {"judge": json.dumps(self.form)}))

    @staticmethod
    def load(path: str | PathLike[str] = SHIPPED) -> EdgeClassifier:
        """Executes nothing from the file."""
        try:
            with safe_open(path, "pt") as file, torch.random.fork_rng(devices=[]):
                classifier = EdgeClassifier(**json.loads(file.metadata()["judge"]))
                classifier.load_state_dict({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
        except (OSError, SafetensorError, ValueError, LookupError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is no judge that Judge.save wrote ({error})") from error
        return classifier.eval()


def _compressed(values: Tensor) -> Tensor:
    """Like asinh, and several times faster."""
    return values.sign() * values.abs().clamp(max=1e4).log1p()


class _Standardised(nn.Linear):
    """A linear layer on inputs that are first brought to the mean and the spread that they had in training."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight / self.spread
        return nn.functional.linear(x, weight, self.bias - weight @ self.centre)

    def calibrate(self, samples: Tensor) -> None:
        self.centre.copy_(samples.mean(0))
        self.spread.copy_(samples.std(0).clamp(min=0.1))
