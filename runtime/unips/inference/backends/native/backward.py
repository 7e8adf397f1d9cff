"""The ops that a guided step adds: BPS's mismatch, and the backward passes that have kernels of their own.

Each takes the `gradient` of an op's result, and gives that of its input.
"""

import numpy as np

from unips.arrays import Array, Points
from unips.inference.backends.native.calls import BLOCK, HEADS, SLOTS, Chain, as_image, pack
from unips.inference.backends.native.ops import GATHER_RUN, Ops, by_channel, fold_context

SCORES = 1 << 18  # of full attention, held at once so that they stay in the cache


class GuidedOps(Ops):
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
        """The gradient of ½‖r‖² in the `bands`, and ‖r‖. `unips.fusion.guidance` describes the inputs."""
        coarse = (reduce_rows @ bands @ reduce_columns.swapaxes(2, 3) + excess) * valid
        restored = (restore_rows @ coarse @ restore_columns.swapaxes(2, 3)).reshape(bands.shape[1], -1)
        # r has the latent's many channels, but its length needs only their products.
        pull = (from_bands[0] @ from_bands[0].T) @ restored
        norm = np.sqrt(max(np.sum(restored * pull, dtype=np.float64), 0))
        to_coarse = (restore_rows.swapaxes(2, 3) @ pull.reshape(bands.shape) @ restore_columns) * valid
        return reduce_rows.swapaxes(2, 3) @ to_coarse @ reduce_columns, np.full((1, 1, 1, 1), norm, np.float32)

    def norm_slopes(
        self, gradient: Array, x: Array, gain: Array, level: Array, inverse: Array, groups: int
    ) -> tuple[Array, Array]:
        """A group norm's input gets gradient·gain + x·slope + offset. These are each channel's slope and offset."""

        def pooled(values: Points) -> Points:
            return values.reshape(groups, -1).mean(1).repeat(len(values) // groups)

        along_level, along_x = self.moments(gradient, x) * gain.ravel()
        slope = pooled(along_level * level.ravel() - along_x) * np.square(inverse.ravel())
        return by_channel(slope), by_channel(-level.ravel() * slope - pooled(along_level))

    def interaction_slope(self, chain: Chain, gradient: Array, a: Array, w: Array, weights: Array) -> Array:
        images = [self.pixels(x) for x in (gradient, a, w)]
        scratch_size = 3 * BLOCK * a.shape[1]
        return as_image(self.call("interaction_slope", images[0].shape, chain, scratch_size, *images, weights))

    def linear_attention_slope(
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
        """`keys` and `queries` are [SLOTS,C]."""
        pixels, width, scratch_size = self.pixels(x), x.shape[1], 2 * BLOCK * SLOTS
        runs = self.pool.empty(-(-x[0, 0].size // GATHER_RUN), width, SLOTS)
        factors = pack(queries.T), pack(fold_context(means, folded).T), pack(queries)
        by_queries = self.call(
            "query_gradients", pixels.shape, (), scratch_size, self.pixels(gradient), pixels, *factors, runs, GATHER_RUN
        )

        to_means = fold_context(runs.sum(0, np.float64).T.astype(np.float32), folded.swapaxes(1, 2))
        both, levels = np.concatenate([keys, to_means]), np.concatenate([log_totals, (to_means * means).sum(1)])
        chain = [("Add", as_image(by_queries), None), *chain]
        return as_image(
            self.call("key_gradients", pixels.shape, chain, scratch_size, pixels, pack(both.T), levels, pack(both))
        )

    def attend_slopes(self, gradient: Array, queries: Array, keys: Array, values: Array) -> tuple[Array, ...]:
        """Full attention runs only at the coarsest scale, so NumPy is quick enough."""
        count, shape = queries[0, 0].size, self.pixels(queries).shape
        g, q, k, v = (self.pixels(x).reshape(count, HEADS, -1) for x in (gradient, queries, keys, values))
        to_q, to_k, to_v = np.zeros((3, *q.shape), np.float32)
        step = max(SCORES // count, 1)
        for head in range(HEADS):
            for first in range(0, count, step):
                own = np.s_[first : first + step, head]
                shares = q[own] @ k[:, head].T
                shares -= shares.max(1, keepdims=True)
                np.exp(shares.clip(-60, None, shares), out=shares)  # the floor keeps denormals out
                shares /= shares.sum(1, keepdims=True)
                to_scores = g[own] @ v[:, head].T
                to_scores -= np.einsum("pk,pk->p", to_scores, shares)[:, None]
                to_scores *= shares
                to_q[own] = to_scores @ k[:, head]
                to_k[:, head] += to_scores.T @ q[own]
                to_v[:, head] += shares.T @ g[own]
        return tuple(as_image(x.reshape(shape)) for x in (to_q, to_k, to_v))
