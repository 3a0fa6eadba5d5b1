# Weighted conformal prediction.
name: table9
protocol: authors
precision: fp32
models: resnet50
calibration: imagenet#calibration
shifts: [imagenet-v2, imagenet-r, imagenet-a]
methods: [splitcp, wcp, ecp2, eacp2]
