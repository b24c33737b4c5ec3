# Every target sets up what it needs: Debian packages, .venv and the build.

PYTHON ?= python3
TORCH ?= torch==2.13.0
LATEST_TORCH ?= torch==2.14.1
# The one that torch brings on a GPU.
TRITON ?= 3.7.1
DEVICE ?= simulated
JOBS ?= $(shell nproc)
DEMO_ARGS = $(if $(DATA),--data $(DATA))

BIN := .venv/bin
CONFIGURE = cmake -S . -G Ninja --log-level=WARNING -DCHECKNN_DEVELOP=ON \
	-DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python
PYTEST = OMP_WAIT_POLICY=passive $(BIN)/python -m pytest
# Triton takes 1 GB and changes what PyTorch imports, so it has a folder of its own.
TRITON_DIR = .venv/triton-$(TRITON)
WITH_TRITON = TRITON_INTERPRET=1 PYTHONPATH=$(PYTHONPATH):$(CURDIR)/$(TRITON_DIR)
CPP_FILES = $(shell find csrc tests examples benchmarks -name '*.cpp' -o -name '*.h')
export PYTHONPATH := $(CURDIR)/python:$(CURDIR)/examples:$(CURDIR)/tests/support

.PHONY: demo test lint format build packages bench paper campaign soak sensitivity minilm \
	operators sliced programs fuzz harmless detection compiled at-rest repeating projection sanitize test-device \
	test-triton test-arm test-latest test-install clean

demo: TARGETS = train
demo: build  ## Train on Fashion-MNIST in C++ and Python, catch faults, and survive 1,000 more.
	build/dev/examples/cpp/train $(or $(DEMO_ARGS),--data $$($(BIN)/python -m fashion_mnist))
	$(BIN)/python examples/train.py $(DEMO_ARGS)
	$(BIN)/python examples/cache.py
	$(BIN)/python examples/survive.py $(DEMO_ARGS)

test: packages .venv/torch.stamp  ## Run GoogleTest and pytest.
	$(MAKE) -j 2 build .venv/test.stamp TARGETS="checknn_tests simulated_device"
	build/dev/tests/cpp/checknn_tests --gtest_brief=1
	$(PYTEST) -n $(JOBS)
	$(PYTEST) -n $(JOBS) --device=simulated

test-device: TARGETS = simulated_device
test-device: build .venv/test.stamp  ## Run the suites for devices. DEVICE=cuda for a GPU.
	$(PYTEST) --device=$(DEVICE)

test-triton: TARGETS = simulated_device
test-triton: build .venv/test.stamp $(TRITON_DIR)  ## Interpret Triton's kernels, and compile them for three GPUs.
	$(WITH_TRITON) $(PYTEST) -n $(JOBS) --device=simulated $(or $(ARGS),-k test_triton)
	$(WITH_TRITON) $(BIN)/python benchmarks/triton_kernels.py

test-arm: .venv/torch.stamp  ## Cross-compile for aarch64, and run the C++ tests under emulation.
	TORCH="$(TORCH)" JOBS=$(JOBS) scripts/test-arm.sh $(ARGS)

test-latest:  ## Run all the tests on the current PyTorch, in a copy of the tree.
	mkdir -p build/latest
	git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents --update -t build/latest
	$(MAKE) -C build/latest test TORCH="$(LATEST_TORCH)"

lint: packages .venv/lint.stamp .venv/test.stamp  ## Run clang-format, ruff, mypy and clang-tidy.
	$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy
	$(CONFIGURE) -B build/lint -DCHECKNN_PYTHON=ON -DCMAKE_EXPORT_COMPILE_COMMANDS=ON \
		-DCMAKE_DISABLE_PRECOMPILE_HEADERS=ON
	$(BIN)/python scripts/tidy.py build/lint

format: .venv/lint.stamp
	$(BIN)/clang-format -i $(CPP_FILES)
	$(BIN)/ruff check --fix-only --quiet
	$(BIN)/ruff format

build: packages .venv/torch.stamp  ## Build the library and the extension into python/checknn.
	@test -f build/dev/build.ninja || $(CONFIGURE) -B build/dev -DCHECKNN_PYTHON=ON
	cmake --build build/dev -j $(JOBS) --target _C $(TARGETS)
	@cmake --install build/dev --prefix python/checknn >/dev/null

bench: TARGETS = overhead
bench: build .venv/test.stamp .venv/bench.stamp  ## Time checked against unchecked work.
	$(BIN)/python benchmarks/overhead.py $(ARGS)

projection: TARGETS = simulated_device
projection: build .venv/test.stamp $(TRITON_DIR)  ## Project the cost on a GPU, from the simulated device's log.
	$(WITH_TRITON) $(BIN)/python benchmarks/projection.py

paper: build .venv/test.stamp  ## Rerun the paper's experiments. ARGS="--passes 10000000" for its count.
	$(BIN)/python benchmarks/paper.py $(ARGS)

operators: build .venv/test.stamp  ## Check PyTorch's own samples of every operator.
	$(BIN)/python benchmarks/operators.py $(ARGS)

sliced: build .venv/test.stamp  ## The same with every audit cut into tiny slices, and the heap checked.
	$(BIN)/python benchmarks/operators.py --sliced $(ARGS)

programs: build .venv/test.stamp  ## Run random programs that mix features, with and without checks.
	$(BIN)/python benchmarks/programs.py $(ARGS)

fuzz: build .venv/test.stamp  ## Damage manifests, checkpoints and evidence, and read them.
	$(BIN)/python benchmarks/fuzz.py $(ARGS)

harmless: build .venv/test.stamp  ## Run and fine-tune pretrained models: same bits, no alarm, no stall.
	$(BIN)/python benchmarks/harmless.py $(ARGS)

detection: build .venv/test.stamp  ## Flip bits in ATen's kernels, in whole models.
	$(BIN)/python benchmarks/detection.py $(ARGS)

compiled: build .venv/test.stamp  ## Flip bits in Inductor's kernels, and compile pretrained models.
	$(BIN)/python benchmarks/compiled.py $(ARGS)

at-rest: build .venv/test.stamp  ## Flip bits in tensors while they wait for their readers.
	$(BIN)/python benchmarks/at_rest.py $(ARGS)

repeating: build .venv/test.stamp  ## Inject faults that repeat, as a broken kernel's do.
	$(BIN)/python benchmarks/repeating.py $(ARGS)

campaign: build .venv/test.stamp  ## Inject faults into distilgpt2 and a pretrained ResNet.
	$(BIN)/python benchmarks/campaign.py $(ARGS)

soak: build  ## Look for false alarms in ten million clean checks.
	$(BIN)/python benchmarks/soak.py $(ARGS)

sensitivity: build .venv/test.stamp  ## Find the smallest errors that are always caught.
	$(BIN)/python benchmarks/sensitivity.py $(ARGS)
	$(BIN)/python benchmarks/families.py

minilm: build .venv/test.stamp  ## Ruin, then repair, a pretrained model. ARGS="--model FOLDER_OR_HUB_NAME".
	$(BIN)/python examples/minilm.py $(ARGS)

sanitize: packages .venv/torch.stamp  ## Run the C++ tests under AddressSanitizer and UBSan.
	$(CONFIGURE) -B build/sanitize -DCHECKNN_SANITIZE=ON -DCMAKE_BUILD_TYPE=None -DCMAKE_CXX_FLAGS="-O1 -g1"
	cmake --build build/sanitize -j $(JOBS) --target checknn_tests
	build/sanitize/tests/cpp/checknn_tests --gtest_brief=1

test-install: packages  ## Install in each supported way, and train from outside the checkout.
	TORCH="$(TORCH)" scripts/test-install.sh $(ARGS)

packages:
	@scripts/install-packages.sh

.venv/torch.stamp: | packages
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)" numpy tqdm safetensors
	touch $@

$(TRITON_DIR): | .venv/torch.stamp
	$(BIN)/pip install --quiet --upgrade --target $@.partial triton==$(TRITON)
	mv $@.partial $@

# Installs one of pyproject.toml's extras, without building checknn a second time.
.venv/%.stamp: pyproject.toml | .venv/torch.stamp
	$(BIN)/python -c "import tomllib; \
	print(*tomllib.load(open('$<', 'rb'))['project']['optional-dependencies']['$*'], sep='\n')" >$@.txt
	$(BIN)/pip install --quiet -r $@.txt
	touch $@

clean:
	rm -rf build python/checknn/lib python/checknn/include python/checknn/*.so
