# No shift at all.
name: table8
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts: imagenet#test
repeats: 10
methods: [splitcp, ecp1, ecp2, eacp1, eacp2]
