# The speed and memory figures of docs/performance.md. Nothing else should run on the machine meanwhile.
measurements:
  steady_speed: {kind: steady_speed, levels: [7, 8]}
  time_speed: {kind: time_speed}
  time_memory: {kind: time_memory, steps: [100, 1000], megabytes: 10}
  adaptive_speed: {kind: adaptive_speed}
  rom_speed: {kind: rom_speed}
