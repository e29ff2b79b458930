"""Pictures of paths, pairings, guidance, populations and training. Needs the `plot` extra.

Each function draws on the axes that it is given, or on a new figure, and never shows or saves it.
Data of more than two dimensions is projected on its two principal components.
"""

from ._animation import animation
from ._arrival import arrivals
from ._guidance import guidance_field
from ._history import history
from ._pairing import pairing
from ._paths import routes, snapshots, trajectories
from ._populations import directional_similarity, principal_components

__all__ = [
    "animation",
    "arrivals",
    "directional_similarity",
    "guidance_field",
    "history",
    "pairing",
    "principal_components",
    "routes",
    "snapshots",
    "trajectories",
]
