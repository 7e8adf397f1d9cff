from unips.serving.models import Network


class TritonPythonModel(Network):
    pass
