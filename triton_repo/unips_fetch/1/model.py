from unips.serving.models import Fetch


class TritonPythonModel(Fetch):
    pass
