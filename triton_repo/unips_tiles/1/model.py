from unips.serving.python_models.bridge import Tiles


class TritonPythonModel(Tiles):
    """Runs the bridge on one tile of a scene that stays with the client."""
