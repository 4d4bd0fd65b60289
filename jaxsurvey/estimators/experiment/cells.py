"""Sums over the cells of an experiment: one arm in one block."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxsurvey.core.groups import take
from jaxsurvey.core.numerics import divide
from jaxsurvey.designs.experiment.layout import Layout

# Up to this many arms, one masked pass an arm beats a scatter or a gather.
_MASKED_ARMS = 8


class Cells:
    """The experimental units by arm and block. Arrays of cells have the shape (arms, blocks).

    Attributes:
        n: The units in each cell.
        block_n: The units in each block.
        expansion: What turns a unit's weight into its weight in its arm.
    """

    def __init__(self, layout: Layout, arm: Int[Array, "units"], arms: int, dtype: np.dtype) -> None:
        self.layout, self.arm, self.arms = layout, arm, arms
        self._masked = arms <= _MASKED_ARMS and layout.blocks.width is not None
        self._code = arm * layout.blocks.count + layout.blocks.codes
        self.n = self.sum(jnp.asarray(layout.present, dtype))
        self.block_n = self.n.sum(0)
        self.expansion = divide(self.block_n, self.n)

    def sum(self, values: Float[Array, "units"]) -> Float[Array, "arms blocks"]:
        """Each cell's sum. Padding units must hold zero."""
        blocks = self.layout.blocks
        if self._masked:
            return jax.vmap(lambda k: blocks.sum(jnp.where(self.arm == k, values, 0)))(jnp.arange(self.arms))
        return jax.ops.segment_sum(values, self._code, self.arms * blocks.count).reshape(self.arms, -1)

    def expand(self, values: Float[Array, "arms blocks"]) -> Float[Array, "units"]:
        """Gives each unit its cell's value."""
        if self._masked:
            return jax.lax.select_n(self.arm, *map(self.layout.blocks.expand, values))
        return take(values.ravel(), self._code)

    def of_arm(self, values: Float[Array, "arms"]) -> Float[Array, "units"]:
        """Gives each unit its arm's value."""
        if self.arms <= _MASKED_ARMS:
            return jax.lax.select_n(self.arm, *(jnp.broadcast_to(value, self.arm.shape) for value in values))
        return take(values, self.arm)

    def arm_totals(self, values: Float[Array, "units"]) -> Float[Array, "arms"]:
        """Each arm's Horvitz-Thompson estimate of a population total, from the units' weighted totals."""
        return jnp.sum(self.expansion * self.sum(values), 1)
