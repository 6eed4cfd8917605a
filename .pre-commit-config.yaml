# The hooks run the tools in .venv, so they are the versions that CI uses. See docs/development/contributing.md.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy xrake
        language: system
        files: ^xrake/
        pass_filenames: false
