# The quick checks of .ci/run, with the project's own tools. Switch them on with `pre-commit install`.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, language: system, types: [python], entry: ./run ruff check --fix}
      - {id: format, name: format, language: system, types: [python], entry: ./run ruff format}
      - {id: mypy, name: mypy, language: system, types: [python], pass_filenames: false, entry: ./run mypy}
      - {id: imports, name: imports, language: system, types: [python], pass_filenames: false, entry: ./run lint-imports}
