"""The timestream observer: scans, pointing files, the polynomial filter and its kernel."""

from modemix.moved import old_names

__getattr__ = old_names(__name__)
