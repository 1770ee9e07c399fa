"""Bayesian structural VARs on PyMC.

The names in ``__all__`` are the public interface; the subpackages are private. Each name is
imported on first use, so ``import pmsvar`` loads neither PyMC, matplotlib nor numba.
"""

import lazy_loader

from pmsvar.checks import home as _home

_home.redirect_caches()

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
