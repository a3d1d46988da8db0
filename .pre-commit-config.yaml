# The linters of .ci/run, in the same versions. Its mypy needs the built kernel, and so is left to it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check
        language: python
        types: [python]
        additional_dependencies: ["ruff==0.17.*"]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: python
        types: [python]
        additional_dependencies: ["ruff==0.17.*"]
      - id: clang-format
        name: clang-format
        entry: clang-format -i
        language: python
        files: \.(cpp|h|cu)$
        additional_dependencies: ["clang-format==23.*"]
