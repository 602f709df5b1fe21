# The speed and memory figures of docs/performance.md. Nothing else should run on the machine meanwhile.
# Install the peers first: ./run workflows/environment/peers
measurements:
  steady_speed: {kind: steady_speed, levels: [8]}
  steady_examples:
    kind: all_examples
    cases:
      neumann: {levels: 8, memory: true, peers: [stock]}
      convection: {levels: 8, memory: true, peers: [stock, reduced_functional]}
      bilinear: {levels: 8, memory: true, peers: [stock]}
      ginzburg_landau: {levels: 8, memory: true, peers: [stock]}
  large_examples:
    kind: all_examples
    cases:
      corner: {levels: 7, memory: true, peers: [stock]}
      cube: {levels: 5, memory: true, peers: [stock]}
  other_problems:
    kind: all_examples
    cases:
      flux: {levels: 7}
      elasticity: {levels: 8}
      cellwise: {levels: 8}
      conductivity: {levels: 8}
      stokes: {levels: 6}
      channel: {levels: 6}
  hard_problems:
    kind: all_examples
    cases:
      capped: {levels: 8}
      radiating: {levels: 8}
      limited: {levels: 8}
      bang_bang: {script: limited, levels: 8, set: {alpha: 0}}
      point_data: {levels: 8}
      point_data_66049: {script: point_data, levels: 7}
      thermistor: {levels: 2, set: {steps: 64}, rtol: 1e-4}
      navier_stokes: {levels: 2, set: {steps: 32}, rtol: 1e-4}
  inverse_problems:
    kind: all_examples
    cases:
      aquifer: {levels: 6, posterior: true}
      sparse_control: {levels: 8}
      tank: {levels: 0}
      tsunami: {levels: 1, posterior: true}
  seismic_speed: {kind: seismic_speed}
  shapes:
    kind: all_examples
    cases:
      obstacle: {levels: 4, memory: true}
  against_ipopt:
    kind: all_examples
    cases:
      capped: {levels: 6, ipopt: true}
      radiating: {levels: 6, ipopt: true}
      limited: {levels: 6, ipopt: true}
      bang_bang: {script: limited, levels: 6, set: {alpha: 0}, ipopt: true}
  flow_3d: {kind: flow_3d, levels: [2, 3]}
  time_examples:
    kind: all_examples
    cases:
      radiation: {levels: 3, set: {steps: 256}, rtol: 5e-4, limit: true}
      radiation_cubic: {levels: 3, set: {steps: 256}, rtol: 3e-3, limit: true}
  named_methods:
    kind: all_examples
    cases:
      semilinear: {levels: 7, methods: &all [newton, hierarchical, projected, rom]}
      convection: {levels: 7, methods: *all}
      bilinear: {levels: 7, methods: *all}
      ginzburg_landau: {levels: 4, methods: *all}
      cellwise: {levels: 7, methods: *all}
      conductivity: {levels: 7, methods: *all}
      channel: {levels: 4, methods: *all}
      heat_flux: {levels: 4, methods: *all}
      radiation: {levels: 1, methods: *all}
      navier_stokes: {levels: 1, rtol: 1e-4, methods: *all}
      heating: {levels: 5, methods: *all}
      burgers: {levels: 5, methods: *all}
  all_peers_in_time:
    kind: time_speed
    cases:
      radiation: {levels: 0, steps: 32, rtol: 1e-3}
  fastest_peer_in_time:
    kind: time_speed
    cases:
      heat_flux: {levels: 4, steps: 128, rtol: 1e-4, peers: [SciPy]}
      radiation: {levels: 2, steps: 64, rtol: 1e-3, peers: [SciPy], own_tape: true}
      radiation_cubic: {levels: 3, steps: 64, rtol: 3e-3, peers: [SciPy]}
      navier_stokes: {levels: 2, steps: 32, rtol: 1e-4, peers: [SciPy]}
      glass_cooling: {levels: 2, steps: 16, rtol: 1e-4, peers: [SciPy]}
  scaling: {kind: scaling}
  time_memory: {kind: time_memory, steps: [100, 1000], megabytes: 10}
  adaptive_speed: {kind: adaptive_speed, error: 3e-6}
  rom_speed: {kind: rom_speed, repeats: 1}
  design_speed:
    kind: design_speed
    cases:
      cantilever: {levels: 4, most: 80}
      heat_sink: {levels: 4, most: 150}
      diffuser: {levels: 3, most: 20}
    defaults: {cantilever: 4, heat_sink: 4, diffuser: 3, bracket: 3}
  one_mesh:
    kind: one_mesh
    repeats: 1
    plates:
      heating: {problem: heating, across: 335}
      sensing: {problem: sensing, across: 335}
      extruded: {problem: heating, across: 64, extruded: 24}
      loading: {problem: loading, across: 52, layers: 12}
      bending: {problem: bending, across: 52, layers: 12}
    examples:
      semilinear: {levels: 8}
      neumann: {levels: 8}
      convection: {levels: 8}
      bilinear: {levels: 8}
      sparse_control: {levels: 8}
      cube: {levels: 4}
      aquifer: {levels: 5}
      radiation: {levels: 3, set: {steps: 128}, rtol: 5e-4}
