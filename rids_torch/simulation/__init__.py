"""Simulated studies with a known network.

A study is a network (``wiring``), a model of its dynamics (``system`` for the paper's, ``kinetic`` or ``logscale``), an
experimental design (``designs``) and an assay (``assays``), which ``studies`` puts together. ``simulate`` is the public
function, and ``training_mix`` draws the edge classifier's training examples. Parameter ranges are rules of thumb.
"""
