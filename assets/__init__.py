"""Data files: the airframe, built-in scenarios, trained policies and the report template."""

from pathlib import Path

ROOT = Path(__file__).parent
