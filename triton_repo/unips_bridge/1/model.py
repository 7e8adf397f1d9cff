from unips.serving.models import Bridge


class TritonPythonModel(Bridge):
    pass
