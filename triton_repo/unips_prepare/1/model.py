from unips.serving.models import Prepare


class TritonPythonModel(Prepare):
    pass
