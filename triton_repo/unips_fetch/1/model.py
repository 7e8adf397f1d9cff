from unips.serving.python_models.graph import Fetch


class TritonPythonModel(Fetch):
    """Returns its input, which Triton has copied to the host."""
