# NVIDIA's Triton with unips. Never built, and never run on a GPU. docs/serving.md has the commands.
# A plan loads only in the TensorRT that built it, so TENSORRT must be the one in this release of the image.
ARG TRITON=25.12
FROM nvcr.io/nvidia/tritonserver:${TRITON}-py3
ARG TENSORRT=10.14.1.48.post1

COPY . /opt/unips
WORKDIR /opt/unips
# 1. Some releases of Triton's Python backend corrupt tensors under NumPy 2.
# 2. PyTorch brings an OpenAI Triton of its own, and the kernels were checked with the pinned one.
# 3. Without their libraries, TensorRT's bindings load the image's, which are the ones that the server uses.
RUN grep -E '^(torch|cuda-bindings)==' constraints.txt > /tmp/pins.txt \
 && pip install --no-cache-dir --constraint /tmp/pins.txt ".[export]" cuda-bindings "numpy<2" \
 && pip install --no-cache-dir --no-deps --constraint constraints.txt --upgrade triton \
 && pip install --no-cache-dir --no-deps "tensorrt-cu13==${TENSORRT}" "tensorrt-cu13-bindings==${TENSORRT}"

# The image has a user with this id, and no home for it. A new named volume takes the owner of /models.
RUN install -d -o 1000 -g 1000 /models /home/unips
USER 1000:1000
ENV HOME=/home/unips LC_ALL=C.UTF-8
EXPOSE 8000 8001 8002
# The first start builds the engines. A dead model or a lost GPU ends the container, so this need not look for them.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30m \
  CMD ["python3", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); \
c.request('GET', '/v2/health/ready'); exit(c.getresponse().status != 200)"]
CMD ["python3", "-m", "unips_export.container"]
