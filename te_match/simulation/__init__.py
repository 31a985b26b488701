"""Simulation designs, and a Monte Carlo runner for any design."""

from te_match.simulation.designs import AbadieImbensDesign, DeLunaDesign, Design, FermanDesign
from te_match.simulation.hard_designs import ClusterDesign, HardDesign
from te_match.simulation.random_designs import RandomDesign
from te_match.simulation.studies import monte_carlo

__all__ = [
    "AbadieImbensDesign",
    "ClusterDesign",
    "DeLunaDesign",
    "Design",
    "FermanDesign",
    "HardDesign",
    "RandomDesign",
    "monte_carlo",
]
