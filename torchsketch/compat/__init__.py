"""Our functions under the signatures of NumPy, SciPy and torch.

`from torchsketch.compat import numpy as la` replaces `from numpy import linalg as la`; `scipy` and
`torch` are alike. A call that we do not serve goes to the library, and so does one that it would
refuse. So every error is the library's own.
"""

from torchsketch.compat._accelerate import accelerate as accelerate

__all__ = ["numpy", "scipy", "torch"]
