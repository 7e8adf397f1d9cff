"""The paper's own network, in its variants T, S, B and L, as the authors' public code has it."""
