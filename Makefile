PYTHON ?= python3

.PHONY: demo test bench bench-learning
.PRECIOUS: .venv-%/installed

demo: .venv-demo/installed
	.venv-demo/bin/python -m pfmd_optax.demo

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/python -m pytest -q -n 2 --dist loadfile

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.speed

bench-learning: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.learning

# One virtual environment for each extra of pyproject.toml.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
