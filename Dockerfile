# NVIDIA's Triton with unips installed for its Python models. Never built, and never run on a GPU.
# Mount a repository from `unips repository` at /models: docs/serving.md has the commands.
# The image must have Python 3.11 or later.
ARG TRITON=25.01
FROM nvcr.io/nvidia/tritonserver:${TRITON}-py3

COPY . /opt/unips
# Some releases of Triton's Python backend corrupt tensors under NumPy 2.
RUN pip install --no-cache-dir /opt/unips "numpy<2"

ENV LC_ALL=C.UTF-8
CMD ["tritonserver", "--model-repository=/models", "--disable-auto-complete-config"]
