# Temperature against ECE and coverage.
name: table10
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts: [imagenet-v2, imagenet-r]
methods: [splitcp, eta, ecp2, eacp2]
studies: temperature
