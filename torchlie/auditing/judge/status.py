"""What is known of a site under each element."""

from dataclasses import dataclass, field

from torchlie.transforms.planar import Element, PlanarGroup

# Behind a break, an exact element holds again only below this error, whatever the precision.
REGAINED = 0.01


@dataclass
class Verdict:
    """What holds at one site.

    Attributes:
        errors: Its errors on the smoothed inputs.
        moves: Whether it has positions that a rotation moves.
        claimed: The group that it declares, or else that the nearest layer before it does.
        axis: A mirror axis of that group.
        group: Its symmetry; None when that cannot be told.
    """

    status: dict[Element, str] = field(default_factory=dict)
    moves: bool = False
    errors: dict[Element, float] = field(default_factory=dict)
    claimed: PlanarGroup | None = None
    axis: float = 90
    group: PlanarGroup | None = None

    def having(self, status: str) -> list[Element]:
        """The elements with this status."""
        return [element for element, found in self.status.items() if found == status]
