# The papers' tables at full size, beside ours.
measurements:
  hierarchical_paper_full: {kind: hierarchical_paper, levels: [4, 5, 6, 7, 8]}
  projected_paper: {kind: projected_paper, cells: [40, 80, 160, 320, 639]}
