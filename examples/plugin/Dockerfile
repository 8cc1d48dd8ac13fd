ARG BASE=coco-sfc:dev
FROM ${BASE}
USER 0
COPY pyproject.toml coco_quota.py /src/
# --compile compiles the plug-in's kernels, if it has any, so that pods need not do so at start.
RUN pip install --no-cache-dir /src && python -m coco_elements.runtime --compile
USER 65532:65532
