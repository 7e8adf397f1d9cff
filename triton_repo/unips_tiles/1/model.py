from unips.serving.models import Tiles


class TritonPythonModel(Tiles):
    pass
