from unips.serving.python_models.prepare import Prepare


class TritonPythonModel(Prepare):
    """Runs the first pass, which is `gather_statistics`, in unips/fusion/statistics/first_pass.py."""
