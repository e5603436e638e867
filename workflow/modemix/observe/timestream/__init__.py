"""The timestream observer: scans, pointing files, filters and their kernels."""

from modemix.moved import old_names

__getattr__ = old_names(__name__)
