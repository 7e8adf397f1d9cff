from unips.serving.models import Finish


class TritonPythonModel(Finish):
    pass
