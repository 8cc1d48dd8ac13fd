ARG BASE=coco-sfc:dev
FROM ${BASE}
USER 0
COPY pyproject.toml coco_quota.py /src/
# The second step compiles a plug-in's kernels, if it has any, so that no pod has to.
RUN pip install --no-cache-dir /src && python -m coco_elements.runtime --compile
USER 65532:65532
