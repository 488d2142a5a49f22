"""Finding the kinks in a program, and a smooth stand-in for each whose width is data.

Newton's method follows the stand-ins as their widths shrink. Values that a user sees never come from them.
"""

from .rewriting import Kink, smoothed
