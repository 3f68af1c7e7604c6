"""The edge classifier: a small graph neural network, trained on simulated studies."""

from __future__ import annotations

import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, cast

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rids_torch import compat
from rids_torch.classifier.graph import Graph
from rids_torch.classifier.layers import Context, MessagePassingLayer
from rids_torch.errors import InputError
from rids_torch.features.edge_features import KINDS, EdgeFeatures
from rids_torch.io.formats.writing import atomic
from rids_torch.runtime.parallel import parallel_map
from rids_torch.wording import count

SHIPPED = Path(__file__).with_name("weights.safetensors")
_MAX_EDGES_IN_PARALLEL = 400_000  # beyond this the members take turns, as each holds over 1 kB an edge
_LOGIT_OFFSET = 3.5  # the log odds against a listed edge at which training starts; a rule of thumb, as edges are rare


@compat.public
@compat.old_attributes(compat.CLASSIFIER_ATTRIBUTES)
class EdgeClassifier(nn.Module):
    """A graph neural network that gives the log odds that each candidate regulator acts directly on its gene.

    It embeds the features of each pair, then passes messages (Gilmer et al. 2017) between an edge and its reverse, the
    other edges of its two genes, and the paths through a third gene. It treats all genes alike, so their order cannot
    matter. ``EdgeClassifier.load()`` gives the trained one that ``rt.fit`` uses; the constructor gives random weights.

    Args:
        inputs: the names of the features to read, under each of the keys "signed", "unsigned", "targets", "sources"
            and "study". These are the fields of ``rt.EdgeFeatures``.
        width: the size of an edge's embedding.
        hidden: the size of the hidden layers.
        rounds: the number of message-passing layers.
        members: how many such networks there are. Their probabilities are averaged: a deep ensemble (Lakshminarayanan
            et al. 2017), which is less often sure and wrong on data unlike its training set.

    Attributes:
        inputs: as above.
        config: all five arguments, which ``save`` stores with the weights.
        origin: how it was trained: the ``command``, ``seed`` and ``commit``. Empty unless the training script set it.
        training_range: [2, study features], the lowest and the highest value of each in training. Values beyond it are
            clamped, and a fit warns of those far beyond it.
        reads_prior: False, so a fit weighs any prior after it. A module of your own may declare this too. If it is
            true or absent, the module gets the prior as a feature, and the fit does nothing more with it.
        trained_on_simulations: True, so a fit corrects its log odds where real studies are known to differ.

    Example:
        >>> classifier = rt.EdgeClassifier.load()
        >>> classifier
        EdgeClassifier(76 features, width=32, hidden=48, rounds=3, members=2)
        >>> captured = []  # the features that a fit hands to its classifier
        >>> hook = classifier.register_forward_pre_hook(lambda module, args: captured.append(args[0]))
        >>> fitted = rt.fit(study.expression, classifier=classifier)
        >>> features = captured[0]
        >>> classifier(features).shape, len(classifier.layer_logits(features))
        (torch.Size([12, 12]), 4)
        >>> rt.EdgeClassifier.for_features(features, rounds=1)
        EdgeClassifier(76 features, width=32, hidden=48, rounds=1)
    """

    training_range: Tensor
    reads_prior = False
    trained_on_simulations = True

    def __init__(
        self, inputs: dict[str, list[str]], width: int = 32, hidden: int = 48, rounds: int = 3, members: int = 1
    ) -> None:
        super().__init__()
        self.inputs: dict[str, list[str]] = {kind: compat.FeatureNames(names) for kind, names in inputs.items()}
        self.config = {"inputs": self.inputs, "width": width, "hidden": hidden, "rounds": rounds, "members": members}
        self.origin: dict[str, str] = {}
        size = {kind: len(names) for kind, names in inputs.items()}
        self.pairs = _Standardised(2 * size["signed"] + size["unsigned"] + 1, hidden)
        self.targets = _Standardised(size["targets"] + size["study"], hidden)
        self.sources = _Standardised(size["sources"] + size["study"], hidden)
        self.of_targets, self.of_sources = nn.Linear(hidden, hidden), nn.Linear(hidden, hidden)
        self.genes = nn.Linear(hidden, width)
        self.start = nn.Sequential(
            nn.ReLU(inplace=True), nn.Linear(hidden, hidden), nn.ReLU(inplace=True), nn.Linear(hidden, width)
        )
        self.rounds = nn.ModuleList(MessagePassingLayer(width, hidden) for _ in range(rounds))
        self.heads = nn.ModuleList(nn.Linear(width, 1) for _ in range(rounds + 1))
        self.register_buffer("training_range", torch.zeros(2, size["study"]))
        self.others = nn.ModuleList(EdgeClassifier(inputs, width, hidden, rounds) for _ in range(members - 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "others" not in self._modules:  # release 2 pickled a single member, with the features' earlier names
            self.inputs = {kind: compat.FeatureNames(names) for kind, names in self.inputs.items()}
            self.config |= {"inputs": self.inputs, "members": 1}
            self.origin, self.others = {}, nn.ModuleList()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Take on the number of members that a state has, before it is loaded."""
        others = f"{prefix}others."
        number = len({key.removeprefix(others).partition(".")[0] for key in state if key.startswith(others)})
        if number != len(self.others):
            single: dict[str, Any] = self.config | {"members": 1}
            self.others = nn.ModuleList(EdgeClassifier(**single) for _ in range(number)).to(self.training_range)
            self.config["members"] = 1 + number
        super()._load_from_state_dict(state, prefix, *rest)

    def __repr__(self) -> str:
        features = count(sum(map(len, self.inputs.values())), "feature")
        names = ["width", "hidden", "rounds", *["members"] * bool(self.others)]
        sizes = ", ".join(f"{name}={self.config[name]}" for name in names)
        return f"{type(self).__name__}({features}, {sizes})"

    @staticmethod
    def for_features(evidence: EdgeFeatures, **sizes: int) -> EdgeClassifier:
        """Make an untrained classifier that reads all the features of a study.

        Args:
            evidence: the features, of which only the names are used.
            **sizes: ``width``, ``hidden``, ``rounds`` and ``members``, as for the constructor.

        Returns:
            A classifier with random weights.

        Example:
            >>> rt.EdgeClassifier.for_features(features, rounds=2)
            EdgeClassifier(76 features, width=32, hidden=48, rounds=2)
        """
        return EdgeClassifier({kind: list(getattr(evidence, kind)) for kind in KINDS}, **sizes)

    def forward(self, evidence: EdgeFeatures) -> Tensor:
        """Score every candidate edge.

        Args:
            evidence: the features of one study.

        Returns:
            The log odds, [genes, list]. They mean nothing where ``evidence.allowed`` is false.

        Example:
            >>> rt.EdgeClassifier.load()(features).shape
            torch.Size([12, 12])
        """
        return self.layer_logits(evidence)[-1]

    def layer_logits(self, evidence: EdgeFeatures) -> list[Tensor]:
        """Score every candidate edge at each depth of the network, as the training loss needs.

        Args:
            evidence: the features of one study.

        Returns:
            ``rounds + 1`` tensors of log odds, [genes, list]: before the first layer and after each.

        Example:
            >>> len(rt.EdgeClassifier.for_features(features, rounds=2).layer_logits(features))
            3
        """
        graph, sign = Graph(evidence), evidence.sign
        inputs = self.input_tensors(evidence, sign)
        members = [cast(EdgeClassifier, member) for member in (self, *self.others)]
        run: Callable = parallel_map if sign.numel() <= _MAX_EDGES_IN_PARALLEL else map
        by_member = run(lambda member: {"logits": member._own_logits(evidence, graph, sign, *inputs)}, members)
        return list(_mean_probability([result["logits"].to(sign.device) for result in by_member]))

    def _own_logits(
        self, evidence: EdgeFeatures, graph: Graph, sign: Tensor, x: Tensor, targets: Tensor, sources: Tensor
    ) -> Tensor:
        targets, sources = self.targets(targets), self.sources(sources)
        x = self.pairs(x).add_((targets + self.of_targets(targets.relu()))[:, None])
        x = x.flatten(0, 1).add_((sources + self.of_sources(sources.relu())).index_select(0, graph.source))
        x = self.start(x)
        genes, allowed = self.genes(targets.relu()), evidence.allowed.reshape(-1, 1).to(x)
        context = Context(graph, genes, allowed, sign.reshape(-1, 1), evidence.profiles)
        logits = [self.heads[0](x).view_as(sign) - _LOGIT_OFFSET]
        for layer, head in zip(self.rounds, self.heads[1:], strict=True):
            triangles = graph.triangles(logits[-1].detach().masked_fill(~evidence.allowed, -torch.inf))
            x = layer(x, triangles, context)
            logits.append(head(x).view_as(sign) - _LOGIT_OFFSET)
        return torch.stack(logits)

    def input_tensors(self, evidence: EdgeFeatures, sign: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Stack the features that the classifier reads into the inputs of its first layers.

        Args:
            evidence: the features of one study.
            sign: [genes, list], usually ``evidence.sign``. A signed feature enters as its size and as its agreement
                with this.

        Returns:
            The inputs of pairs [genes, list, channels], targets [genes, channels] and sources [regulators, channels].
            The last two end with the study features.

        Raises:
            InputError: if a feature that the classifier reads is missing.

        Example:
            >>> pairs, targets, sources = rt.EdgeClassifier.load().input_tensors(features, features.sign)
            >>> pairs.ndim, targets.ndim, sources.ndim
            (3, 2, 2)
        """
        if missing := [name for kind in KINDS for name in self.inputs[kind] if name not in getattr(evidence, kind)]:
            raise InputError(
                f"the classifier reads {missing[0]!r}, which this version does not compute; train it again"
            )
        signed, unsigned, targets, sources = (
            torch.stack([getattr(evidence, kind)[name] for name in self.inputs[kind]], dim=-1) for kind in KINDS[:4]
        )
        study = targets.new_tensor([evidence.study[name] for name in self.inputs["study"]])
        study = study.clamp(*self.training_range)  # it does not extrapolate beyond its training examples
        signed, sign = _signed_log1p(signed), sign[..., None]
        return (
            torch.cat([signed.abs(), signed * sign, _signed_log1p(unsigned), sign], dim=-1),
            torch.cat([targets, study.expand(len(targets), -1)], dim=1),
            torch.cat([sources, study.expand(len(sources), -1)], dim=1),
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the weights and ``config`` to a safetensors file, for ``load``, ``rt.fit`` or ``--classifier``.

        Args:
            path: the file, which is replaced atomically.

        Example:
            >>> rt.EdgeClassifier.load().save("mine.safetensors")
            >>> rt.EdgeClassifier.load("mine.safetensors")
            EdgeClassifier(76 features, width=32, hidden=48, rounds=3, members=2)
        """
        with atomic(Path(path)) as partial:
            state = {name: tensor.cpu().contiguous() for name, tensor in self.state_dict().items()}
            partial.write_bytes(save(state, {"classifier": json.dumps(self.config | {"origin": self.origin})}))

    @staticmethod
    def load(path: str | PathLike[str] = SHIPPED) -> EdgeClassifier:
        """Read a classifier that ``save`` wrote. No code from the file is executed.

        Args:
            path: the file; by default, the trained classifier that ships with the package.

        Returns:
            The classifier, on the CPU and in evaluation mode.

        Raises:
            InputError: if the file is missing or holds no classifier.

        Example:
            >>> rt.EdgeClassifier.load().inputs["unsigned"]
            ['regression', 'responds', 'prior']
        """
        try:
            with safe_open(path, "pt") as file, torch.random.fork_rng(devices=[]):
                config = json.loads(compat.rename_metadata(file.metadata())["classifier"])
                origin = config.pop("origin", {})
                classifier = EdgeClassifier(**config)
                classifier.origin = origin
                classifier.load_state_dict({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
        except (OSError, SafetensorError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
            raise InputError(
                f"{path} is no judge (edge classifier) that EdgeClassifier.save wrote ({error})"
            ) from error
        return classifier.eval()


def _mean_probability(logits: list[Tensor]) -> Tensor:
    """Return the log odds of the mean of some probabilities, which are given as log odds."""
    if len(logits) == 1:
        return logits[0]
    stacked = torch.stack(logits)
    return nn.functional.logsigmoid(stacked).logsumexp(0) - nn.functional.logsigmoid(-stacked).logsumexp(0)


def _signed_log1p(values: Tensor) -> Tensor:
    """Compress large values as asinh does, but several times faster."""
    return values.sign() * values.abs().clamp(max=1e4).log1p()


class _Standardised(nn.Linear):
    """A linear layer that first standardises its inputs by their mean and standard deviation in training."""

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
        """Set the mean and the standard deviation from ``samples``, [samples, inputs]."""
        self.centre.copy_(samples.mean(0))
        self.spread.copy_(samples.std(0).clamp(min=0.1))
