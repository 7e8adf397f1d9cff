"""Run a bundle of the paper's network with only ONNX Runtime and NumPy. docs/export.md describes every port.

python examples/onnxruntime_only.py build/model-1 pair.npz PEAK fused.npy

pair.npz holds `pan` [1,H,W] and `ms` [B,h,w]. H and W divide by 32, and are a whole multiple of h and w.
"""

import os
import sys
from itertools import pairwise

import numpy as np

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Otherwise importing it may send a usage report.
import onnxruntime

STEPS = 10
bundle, pair, peak, out = sys.argv[1], np.load(sys.argv[2]), float(sys.argv[3]), sys.argv[4]
sessions = {
    name: onnxruntime.InferenceSession(f"{bundle}/{name}.onnx", providers=["CPUExecutionProvider"])
    for name in ("mit", "condition", "step", "decode")
}


def run(graph: str, **tensors: np.ndarray) -> dict[str, np.ndarray]:
    session = sessions[graph]
    return dict(zip((port.name for port in session.get_outputs()), session.run(None, tensors), strict=True))


def bridge(time: int) -> tuple[float, float]:
    """Θ_t, and Σ_t without its constant factor, for a time from −1 to 999."""
    sums = np.concatenate([[0], np.linspace(1e-4, 0.02, 1000).cumsum()])
    theta = np.sinh(sums[-1] - sums[time + 1]) / np.sinh(sums[-1])
    return theta, np.sqrt(np.sinh(sums[time + 1]) * theta)


pan, ms = ((pair[name][None] / peak).clip(0, 1).astype(np.float32) for name in ("pan", "ms"))
bands, ratio = ms.shape[1], pan.shape[2] // ms.shape[2]
ms = ms.repeat(ratio, 2).repeat(ratio, 3)

matrices = run("mit", mosaic=np.concatenate([pan, ms], 1))
context = run("condition", ms=ms, pan=pan, mapping=matrices["mapping"][:, :bands])
state = np.zeros_like(context["latent"])
for start, end in pairwise(1000 * index // STEPS - 1 for index in range(STEPS, -1, -1)):
    (theta_start, sigma_start), (theta_end, sigma_end) = bridge(start), bridge(end)
    kept = sigma_end / sigma_start if sigma_start else 0
    keep, weight = (np.full((1, 1, 1, 1), x, np.float32) for x in (kept, theta_end - theta_start * kept))
    state = run("step", state=state, time=np.array([[start]], np.int32), keep=keep, weight=weight, **context)[
        "next_state"
    ]
change = run("decode", state=state, inverse=matrices["inverse"][:, :, :bands])["change"]
np.save(out, (ms + change)[0] * peak)
