"""Ranking, confidence, metrics, prediction, experiment choice and recovery theory."""
