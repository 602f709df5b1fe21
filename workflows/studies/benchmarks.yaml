# The speed and memory figures of docs/performance.md. Nothing else should run on the machine meanwhile.
measurements:
  steady_speed: {kind: steady_speed, levels: [7, 8]}
