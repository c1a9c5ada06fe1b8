"""Pages, tables and files, made from stored runs alone."""

from ._export import export_run
from ._page import write_report
from ._profile import depth_profile

__all__ = ["depth_profile", "export_run", "write_report"]
