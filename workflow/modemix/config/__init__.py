"""Validated settings. The docstring under each key is its entry in the manual."""

from modemix.config.load import load_config, parse_config
from modemix.config.schema import Config

__all__ = ["Config", "load_config", "parse_config"]
