"""Validated settings. docs/config.md describes every key."""

from modemix.config.load import load_config, parse_config
from modemix.config.schema import Config

__all__ = ["Config", "load_config", "parse_config"]
