"""Where the checkout is, and what it holds."""

import importlib
import pkgutil
from pathlib import Path

import smcjax.experiments
import smcjax.models

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def modules():
    """Every module of the three layers."""
    found = {}
    for package in (smcjax, smcjax.models, smcjax.experiments):
        found[package.__name__] = package
        for entry in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            found[entry.name] = importlib.import_module(entry.name)
    return found
