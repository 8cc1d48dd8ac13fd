PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
IMAGE ?= coco-sfc
KIND_CLUSTER ?= coco
BENCH ?= costs chain consolidation model wire nftables pod attach scheduler handover push_aside replay \
  evaluation placement control_plane

.PHONY: demo test lint test-image test-cluster cluster cluster-down kind release bench crds lock

demo: $(INSTALLED)
	$(BIN)/coco demo

test: $(INSTALLED)
	$(BIN)/pytest --ignore tests/e2e -m 'not exclusive' --numprocesses auto --dist worksteal
	$(BIN)/pytest --ignore tests/e2e -m exclusive

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The image's kernels check no bounds, so the test that they do is left out.
IN_IMAGE := $(BIN)/python -m testbed.cluster.image_tests tests/operator/placement tests/elements \
  -p no:cacheprovider --deselect tests/elements/test_fuzz.py::test_bounds_are_being_checked
test-image: $(INSTALLED)
	$(IN_IMAGE) -m 'not exclusive' --numprocesses auto --dist worksteal
	$(IN_IMAGE) -m exclusive

test-cluster: $(INSTALLED)
	$(BIN)/pytest tests/e2e -m 'not soak' -v --maxfail=3 -o timeout_func_only=true

# Too long for every change.
.PHONY: test-soak
test-soak: $(INSTALLED)
	COCO_FUZZ_ROUNDS=5000 $(BIN)/pytest tests/elements/test_fuzz.py -v --timeout=3600
	$(BIN)/pytest tests/e2e -m soak -v -o timeout_func_only=true

cluster: $(INSTALLED)
	$(BIN)/python -m testbed.cluster up

cluster-down: $(INSTALLED)
	$(BIN)/python -m testbed.cluster down

# The image is tagged with its own id, so that a rebuilt one always rolls out. Of four CPUs one is
# reserved, two go to the demo's cores and kind's own pods ask for 950m, so the operator asks little.
kind:
	@for tool in docker kind helm; do \
	  command -v $$tool >/dev/null || { echo "make kind needs $$tool on the PATH" >&2; exit 1; }; \
	done
	docker build --tag $(IMAGE):dev .
	kind get clusters | grep -qx $(KIND_CLUSTER) || \
	  kind create cluster --name $(KIND_CLUSTER) --config kind-config.yaml
	tag=dev-$$(docker image inspect --format '{{.Id}}' $(IMAGE):dev | cut -c8-19) && \
	  docker tag $(IMAGE):dev $(IMAGE):$$tag && \
	  kind load docker-image --name $(KIND_CLUSTER) $(IMAGE):$$tag && \
	  helm upgrade --install coco charts/coco --kube-context kind-$(KIND_CLUSTER) --wait \
	    --namespace coco-system --create-namespace --set resources.requests.cpu=10m \
	    --set agent.enabled=true \
	    --set image.repository=$(IMAGE) --set-string image.tag=$$tag

release: $(INSTALLED)
	$(BIN)/python -m tools.release '$(REGISTRY)' $(if $(VERSION),--version '$(VERSION)') $(if $(BASE),--base '$(BASE)')

bench: $(INSTALLED)
	for name in $(BENCH); do $(BIN)/python -m benchmarks.$$name || exit; done

crds: $(INSTALLED)
	$(BIN)/python -m coco.api.crds crds charts/coco/files
	$(BIN)/python -m coco.api.reference docs/api.md

# Needs uv on the PATH.
LOCK := uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
  --generate-hashes --no-header --no-annotate
lock:
	$(LOCK) --output-file requirements.lock
	$(LOCK) --extra dev --constraint requirements.lock --output-file requirements-dev.lock

$(INSTALLED): pyproject.toml requirements-dev.lock
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("coco-sfc needs Python 3.11 or later: set PYTHON to one")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --require-hashes --requirement requirements-dev.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
