# One image for the operator and for core pods. Any base with Python 3.11 or later will do.
ARG BASE=python:3.13-slim
FROM ${BASE}
RUN python -m venv /opt/coco
COPY requirements.lock /tmp/
RUN /opt/coco/bin/pip install --no-cache-dir --require-hashes --requirement /tmp/requirements.lock

COPY pyproject.toml README.md LICENSE /src/
COPY operator /src/operator
COPY elements /src/elements
# Kernels are compiled here, for any CPU of this architecture, so that no pod has to.
RUN /opt/coco/bin/pip install --no-cache-dir --no-deps /src \
 && rm -r /src \
 && NUMBA_CPU_NAME=generic COCO_KERNEL_CACHE=/opt/coco/kernels \
    /opt/coco/bin/python -m coco_elements.runtime --compile \
 && chmod -R a+rX /opt/coco/kernels
ENV PATH=/opt/coco/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    COCO_KERNEL_CACHE=/opt/coco/kernels \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1 \
    USER=coco
USER 65532:65532
ENTRYPOINT ["coco"]
