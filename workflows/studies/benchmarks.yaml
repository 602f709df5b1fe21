# The speed and memory figures of docs/performance.md. Nothing else should run on the machine meanwhile.
measurements:
  steady_speed: {kind: steady_speed, levels: [8]}
  time_speed: {kind: time_speed}
  time_memory: {kind: time_memory, steps: [100, 1000], megabytes: 10}
  adaptive_speed: {kind: adaptive_speed, error: 3e-6}
  rom_speed: {kind: rom_speed, repeats: 1}
  scaling: {kind: scaling}
  steady_examples:
    kind: all_examples
    cases:
      neumann: {levels: 8, peers: true}
      convection: {levels: 8, peers: true}
      bilinear: {levels: 8, peers: true}
      ginzburg_landau: {levels: 8, peers: true}
      corner: {levels: 7}
      cube: {levels: 5}
  time_examples:
    kind: all_examples
    repeats: 1
    cases:
      radiation: {levels: 3, set: {steps: 256}, rtol: 1e-3}
      radiation_cubic: {levels: 3, set: {steps: 256}, rtol: 3e-3}
      heat_flux: {levels: 4, methods: [newton, projected, rom]}
