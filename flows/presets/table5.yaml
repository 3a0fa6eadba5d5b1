# Four architectures on natural shifts.
name: table5
protocol: authors
precision: fp32
models: [resnet50, resnet152, vit-s, vit-b]
calibration: imagenet#calibration
shifts: [imagenet-v2, imagenet-r, imagenet-a]
repeats: 10
methods: [splitcp, eta, ecp2, eacp2]
