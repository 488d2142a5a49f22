"""One interactive page for a front, or for several sizes. Its markup, style and scripts are in this folder."""

from .document import browse, plotly_script, write
