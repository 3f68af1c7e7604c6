"""The table of features, against what a fit computes and what the shipped weights read."""

import json

from safetensors import safe_open

from rids_torch.classifier.feature_table import FEATURES
from rids_torch.classifier.model import SHIPPED
from rids_torch.features.edge_features import KINDS

LISTED = [(feature.kind, feature.name) for feature in FEATURES]


def test_it_lists_what_the_features_hold(gathered):
    assert [(kind, name) for kind in KINDS for name in getattr(gathered.evidence, kind)] == LISTED


def test_it_lists_what_the_shipped_weights_read():
    with safe_open(SHIPPED, "pt") as file:  # loading would translate old names
        inputs = json.loads(file.metadata()["classifier"])["inputs"]
    assert [(kind, name) for kind, names in inputs.items() for name in names] == LISTED


def test_names_are_identifiers_and_no_two_of_a_kind_are_described_alike():
    assert all(feature.name.isidentifier() and feature.description and feature.scale for feature in FEATURES)
    assert len({(feature.kind, feature.description) for feature in FEATURES}) == len(FEATURES)
