# Seeded small problems, in any units and from far starts, against an oracle in NumPy and SciPy.
measurements:
  generated_problems: {kind: generated, count: 500}
  heuristics: {kind: thresholds}
