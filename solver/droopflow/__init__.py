"""Load flow and studies for islanded microgrids that share load by droop.

The public interface is the list of names in `__init__.pyi`. Each is imported on first use, so that a
short script or command pays only for what it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
