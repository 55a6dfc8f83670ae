"""What the two floors of a saddle point have in common."""

from ..floor import Floor
from ..ledger import Ledger
from .block_ledgers import BlockLedgers


class BlockFloor(Floor):
    """A floor that is made from what is known of a saddle point's blocks.

    Args:
        ledger: The ledger whose `noise` is that of the whole operator in the norm X.
        blocks: The ledgers of the blocks.
    """

    def __init__(self, ledger: Ledger, blocks: BlockLedgers) -> None:
        super().__init__(ledger)
        self.blocks = blocks
