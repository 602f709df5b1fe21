# What `snakemake` runs without --configfile: every method and every paper, at a modest size.
cases:
  neumann:
    script: neumann
    method: [newton, hierarchical, auto]
    levels: 5
  convection:
    script: convection
    method: [newton, hierarchical, auto]
    levels: 5
  semilinear:
    script: semilinear
    method: [newton, hierarchical, auto]
    levels: 5
  bilinear:
    script: bilinear
    method: [newton, hierarchical, auto]
    levels: 5

measurements:
  hierarchical_paper: {kind: hierarchical_paper, levels: [6]}
