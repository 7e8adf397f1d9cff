from unips.serving.python_models.bridge import Bridge


class TritonPythonModel(Bridge):
    """Runs the bridge on each tile. The loop itself is `Sampler.sample`, in unips/inference/sampler.py."""
