"""Cross-validated best subsets for the estimators, from closed-form derivatives in NumPy. Nothing is compiled.

All folds and penalties of one size advance as one batch of lanes.
"""

from .choosing import Model, choose
from .designs import Layout
from .folds import Rows, splits
from .terms import Terms
