# Set size against the oracle's, on natural shifts.
name: table6
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts: [imagenet-v2, imagenet-r, imagenet-a]
repeats: 10
methods: [oracle, ecp1, ecp2, eacp1, eacp2]
also:
  - {models: "wilds:iwildcam", calibration: iwildcam/id_val#calibration, shifts: iwildcam/test}
  - {models: "wilds:rxrx1", calibration: rxrx1/id_test#calibration, shifts: rxrx1/test}
  - {models: "wilds:fmow", calibration: fmow/id_val#calibration, shifts: fmow/test}
