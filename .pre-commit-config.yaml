# The hooks use the project's own environment, so they agree with `make lint`. Run `make test` once to create it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^bids_isc/.*\.py$
        pass_filenames: false
      - id: imports
        name: imports run one way
        entry: .venv/bin/lint-imports
        language: system
        files: ^bids_isc/.*\.py$
        pass_filenames: false
