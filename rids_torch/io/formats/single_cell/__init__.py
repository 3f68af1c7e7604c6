"""Containers of single cells, whose values are streamed or kept sparse."""
