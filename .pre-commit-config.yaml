# It runs the Makefile's own linters, so a commit meets the versions that constraints.txt pins.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        types_or: [python, toml]
        pass_filenames: false
