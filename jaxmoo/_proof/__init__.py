"""The proof of a front: one branch-and-bound tree for all weights of the objectives.

Its bounds come from tangents and dual points, so an unfinished inner solve can only weaken them.
"""

from .incumbent import ranges
from .proving import prove
