# The checks that are too long for the tests.
measurements:
  generated_problems: {kind: generated, count: 500}
  heuristics: {kind: thresholds}
  long_tests: {kind: long_tests}
