PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := checkpoints/demo
STUDY := $(DEMO)/simulated-kitchen
# Compiling every module of torch takes longer than installing it. Python compiles those it uses, once.
unexport PYTHONDONTWRITEBYTECODE
PIP := $(BIN)/pip install --no-compile --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo main-job versions test lint install reference tutorial pictures

demo: $(VENV)/.installed
	@$(MAKE) --no-print-directory main-job
	@echo "The data was simulated. In $(DEMO), open timeline.png, explanation.html and comparison/report.html."
	@if [ -t 1 ] && [ "$$(uname)" = Darwin ]; then open $(DEMO)/timeline.png; \
	elif [ -t 1 ] && [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then xdg-open $(DEMO)/timeline.png >/dev/null 2>&1 & fi

# Trains, tests, exports, predicts, explains and compares, with the hiar that is installed in $(VENV).
main-job:
	rm -rf $(DEMO)
	$(BIN)/hiar simulate $(STUDY)
	$(BIN)/hiar fit --data.root $(STUDY) --data.test_subjects '[p05,p06]' --trainer.default_root_dir $(DEMO)/run
	$(BIN)/hiar test --ckpt_path $(DEMO)/run/model.ckpt
	$(BIN)/hiar export $(DEMO)/run/model.ckpt --format torchscript --out $(DEMO)/model.pt
	$(BIN)/hiar predict $(DEMO)/model.pt $(STUDY)/p06-morning --out $(DEMO)/timeline.csv --plot $(DEMO)/timeline.png
	$(BIN)/hiar explain $(DEMO)/run/model.ckpt $(STUDY)/p06-morning --out $(DEMO)/explanation.html
	$(BIN)/hiar compare --data $(STUDY) --models hierarchical,stats_rf,handcrafted_rf,majority \
		--split subjects:2 --set hierarchical.steps=120 --out $(DEMO)/comparison

# The main job from a wheel, on the lowest and on the newest versions that pyproject.toml admits. CI leaves it
# out, since on Linux each torch is several GB. UV_TORCH_BACKEND=cpu takes the small build instead.
versions: versions-lowest-direct versions-highest

versions-%: $(VENV)/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/$*
	$(BIN)/uv pip install --quiet --python build/$* --resolution $* --requirements pyproject.toml --extra onnx
	$(BIN)/uv pip install --quiet --python build/$* --no-deps --reinstall-package hiar .
	$(BIN)/uv pip list --quiet --python build/$* | grep -E '^(hiar|torch|lightning|numpy|pandas|onnxruntime) '
	$(MAKE) main-job VENV=build/$* DEMO=build/$*/demo
	build/$*/bin/hiar export build/$*/demo/run/model.ckpt --out build/$*/demo/model.onnx

test: $(VENV)/.dev
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile -rsf

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

install: $(VENV)/.dev

# The parts of the manual that the code writes. CONTRIBUTING.md says when to run each.
reference: $(VENV)/.dev
	$(BIN)/python -m docs.tools.reference

tutorial: $(VENV)/.dev
	$(BIN)/python -m docs.tools.tutorial

pictures: $(VENV)/.dev demo
	$(BIN)/python -m docs.tools.pictures $(DEMO)

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/.installed
