"""The ops that a guided step adds: BPS's mismatch, and the backward passes that have kernels of their own.

A backward pass takes the `gradient` of an op's result, and returns the gradient of its input.
"""

import numpy as np

from unips.arrays import Array, Points
from unips.inference.backends.native.calls import BLOCK, PANEL, SLOTS, Chain, Packed, as_image, as_weights, pack
from unips.inference.backends.native.ops import ATTENTION_CHUNK, Ops, by_channel, fold_context


class GuidedOps(Ops):
    """The forward ops, and those of a guided step."""

    def mismatch(
        self,
        bands: Array,
        reduce_rows: Array,
        reduce_columns: Array,
        excess: Array,
        valid: Array,
        restore_rows: Array,
        restore_columns: Array,
        from_bands: Array,
    ) -> tuple[Array, Array]:
        """The gradient of ½‖r‖² with respect to `bands`, and ‖r‖. `unips.fusion.guidance` describes the inputs."""
        coarse = (reduce_rows @ bands @ reduce_columns.swapaxes(2, 3) + excess) * valid
        restored = (restore_rows @ coarse @ restore_columns.swapaxes(2, 3)).reshape(bands.shape[1], -1)
        # The residual r has all the latent's channels, but its norm needs only the bands' small Gram matrix.
        weighted = (from_bands[0] @ from_bands[0].T) @ restored
        norm = np.sqrt(max(np.sum(restored * weighted, dtype=np.float64), 0))
        coarse_gradient = (restore_rows.swapaxes(2, 3) @ weighted.reshape(bands.shape) @ restore_columns) * valid
        return reduce_rows.swapaxes(2, 3) @ coarse_gradient @ reduce_columns, np.full((1, 1, 1, 1), norm, np.float32)

    def norm_backward_from_moments(
        self, moments: Points, gain: Array, mean: Array, inverse_sigma: Array, groups: int
    ) -> tuple[Array, Array]:
        """Each channel's a and b, where the gradient of a group norm's input is gradient·gain + a·x + b.

        `moments` are those of the gradient and x.
        """

        def pooled(values: Points) -> Points:
            return values.reshape(groups, -1).mean(1).repeat(len(values) // groups)

        gradient_mean, product_mean = moments * gain.ravel()
        x_factor = pooled(gradient_mean * mean.ravel() - product_mean) * np.square(inverse_sigma.ravel())
        return by_channel(x_factor), by_channel(-mean.ravel() * x_factor - pooled(gradient_mean))

    def interaction_backward(self, chain: Chain, gradient: Array, a: Array, w: Array, weights: Packed) -> Array:
        """The gradient of the interaction block's input `a`."""
        images = [self.pixels(x) for x in (gradient, a, w)]
        shape, scratch_size = images[0].shape, 3 * BLOCK * a.shape[1]
        return as_image(self.call("interaction_backward", shape, chain, scratch_size, *images, as_weights(weights)))

    def terms_backward(self, chain: Chain, gradient: Array, u: Array, w: Array) -> Array:
        """The gradient of u before its tanh, from that of the paper's three interaction terms that depend on it."""
        images = [self.pixels(x) for x in (gradient, u, w)]
        return as_image(self.call("terms_backward", images[1].shape, chain, 0, *images))

    def linear_attention_backward(
        self,
        chain: Chain,
        gradient: Array,
        x: Array,
        keys: Array,
        queries: Array,
        folded: Array,
        means: Array,
        log_totals: Array,
    ) -> Array:
        """The gradient of linear attention's input. `keys` and `queries` are the projections' weights, [SLOTS,C]."""
        pixels, width, scratch_size = self.pixels(x), x.shape[1], 2 * BLOCK * SLOTS
        partial_sums = self.pool.empty(-(-x[0, 0].size // ATTENTION_CHUNK), width, SLOTS)
        factors = pack(queries.T), pack(fold_context(means, folded).T), pack(queries)
        by_queries = self.call(
            "query_gradients",
            pixels.shape,
            (),
            scratch_size,
            self.pixels(gradient),
            pixels,
            *factors,
            partial_sums,
            ATTENTION_CHUNK,
        )

        means_gradient = fold_context(partial_sums.sum(0, np.float64).T.astype(np.float32), folded.swapaxes(1, 2))
        both, offsets = (
            np.concatenate([keys, means_gradient]),
            np.concatenate([log_totals, (means_gradient * means).sum(1)]),
        )
        chain = [("Add", as_image(by_queries), None), *chain]
        return as_image(
            self.call("key_gradients", pixels.shape, chain, scratch_size, pixels, pack(both.T), offsets, pack(both))
        )

    def attend_backward(self, gradient: Array, queries: Array, keys: Array, values: Array) -> tuple[Array, ...]:
        """The gradients of full attention's three inputs."""
        count, pixels = queries[0, 0].size, self.pixels(queries)
        keys, values = map(self.by_head, (keys, values))
        transposed = (pack(x.transpose(1, 2, 0)) for x in (keys, values))
        shape, scratch_size = (3, len(keys), SLOTS), 2 * BLOCK * (len(keys) + PANEL)
        arguments = self.pixels(gradient), pixels, keys, *transposed, count
        gradients = self.call("attention_gradients", shape, (), scratch_size, *arguments)
        return tuple(as_image(x[:count].reshape(pixels.shape)) for x in gradients)
