# The papers' tables at full size, beside ours.
measurements:
  hierarchical_paper_full: {kind: hierarchical_paper, levels: [4, 5, 6, 7, 8]}
