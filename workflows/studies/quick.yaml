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
  heat_flux:
    script: heat_flux
    method: [projected, auto]
    levels: 2
    set: {bounded: [false, true], steps: 64}
  radiation:
    script: [radiation, radiation_cubic]
    method: [hierarchical, auto]
    levels: 1

measurements:
  hierarchical_paper: {kind: hierarchical_paper, levels: [6]}
  projected_paper: {kind: projected_paper, cells: [40, 80, 160, 320, 639]}
