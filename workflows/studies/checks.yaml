# The checks that are too long for the tests.
measurements:
  generated_problems: {kind: generated, count: 500}
  heuristics: {kind: thresholds}
  long_tests: {kind: long_tests}
  generated_geometries: {kind: generated_geometries, count: 100}
  generated_geometries_on_three_ranks: {kind: generated_geometries, count: 100, ranks: 3}
